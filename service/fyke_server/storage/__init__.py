"""What a graph keeps: its log, its sinks' outbox, its snapshots and its recent changes.

`protocols.py` says what the state machine needs of the first three. The other modules keep them in
a single server's data folder. A cluster keeps them in Kafka: see `hosts/cluster/`.
"""
