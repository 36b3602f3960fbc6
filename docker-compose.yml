# Kafka, and fyke reading its topic "events". docs/containers.md explains the choices.
name: fyke

services:
  kafka:
    image: &kafka-image apache/kafka:4.1.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:${KAFKA_PORT:-9092}:9092
    volumes:
      - kafka-data:/var/lib/kafka/data
    environment:
      CLUSTER_ID: ZnlrZS1jb21wb3NlLTAwMQ # Any 16 bytes in base64url.
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      # A broker tells each client where to connect, which differs for the host and for containers.
      KAFKA_LISTENERS: HOST://:9092,CONTAINERS://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:${KAFKA_PORT:-9092},CONTAINERS://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,CONTAINERS:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: /opt/kafka/bin/kafka-cluster.sh cluster-id --bootstrap-server kafka:19092
      interval: 10s
      timeout: 30s # Each check starts a JVM.
      start_period: 1m

  # fyke never creates a topic that it is to read.
  create-topic:
    image: *kafka-image
    command: >-
      /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092
      --create --if-not-exists --topic events
    depends_on:
      kafka:
        condition: service_healthy

  fyke:
    build: .
    restart: unless-stopped
    ports:
      - 127.0.0.1:${FYKE_PORT:-8000}:8000
    volumes:
      - fyke-data:/var/lib/fyke
    environment:
      FYKE_KAFKA: kafka:19092
      FYKE_TOPIC: events
      FYKE_ALLOW_HOST: fyke
      FYKE_ALLOW_ANONYMOUS: "true" # Its port is published on loopback only.
    depends_on:
      create-topic:
        condition: service_completed_successfully

  # docker compose --profile cluster up member-1 member-2 member-3
  member-1: &member
    build: .
    profiles: [cluster]
    restart: unless-stopped
    ports:
      - 127.0.0.1:8001:8000
    volumes:
      - fyke-snapshots:/var/lib/fyke
    environment:
      <<: &joining
        FYKE_KAFKA: kafka:19092
        FYKE_TOPIC: events
        FYKE_CLUSTER: fyke
        FYKE_DATA: /tmp/fyke # A member needs nothing of its own to last.
        FYKE_SNAPSHOTS: /var/lib/fyke
        FYKE_ALLOW_ANONYMOUS: "true"
      FYKE_ADVERTISE: http://member-1:8000
    depends_on:
      create-topic:
        condition: service_completed_successfully

  member-2:
    <<: *member
    ports:
      - 127.0.0.1:8002:8000
    environment:
      <<: *joining
      FYKE_ADVERTISE: http://member-2:8000

  member-3:
    <<: *member
    ports:
      - 127.0.0.1:8003:8000
    environment:
      <<: *joining
      FYKE_ADVERTISE: http://member-3:8000

volumes:
  kafka-data:
  fyke-snapshots:
  fyke-data:
