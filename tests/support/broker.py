"""A Kafka broker for tests: the real one where Java and Maven allow, else librdkafka's mock."""

import json
import os
import struct
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
)

from tests.support.secured import Secured
from tests.support.server import PATIENCE_SECONDS, eventually
from tools.kafka import Broker, BrokerError, running

MOCK_PARTITIONS = 4  # The mock makes a topic when it is first asked about, always with this many.

Value = dict[str, Any] | bytes | None


class Keyed(NamedTuple):
    value: Value
    key: bytes | None = None
    timestamp: int = 0  # The present.


Record = Value | Keyed


class Kafka:
    """Makes topics and writes to them, with another client library than the one fyke reads with."""

    def __init__(self, address: str, real: Broker | None, secured: Secured | None = None) -> None:
        self.secured = secured
        self.address = address
        self.real = real
        self.admin = AdminClient(self._config())

    def topic(self, partitions: int = 1, name: str | None = None) -> str:
        """Make a topic with at least this many partitions, and return its name."""
        name = name or f"events-{uuid.uuid4().hex[:8]}"
        if self.real:
            self.admin.create_topics([NewTopic(name, partitions)])[name].result(PATIENCE_SECONDS)
        else:
            assert partitions <= MOCK_PARTITIONS
            self.producer().list_topics(name, PATIENCE_SECONDS)
        self._wait_for(name, partitions)
        return name

    def grow(self, topic: str, partitions: int) -> None:
        request = NewPartitions(topic, partitions)
        self.admin.create_partitions([request])[topic].result(PATIENCE_SECONDS)
        self._wait_for(topic, partitions)

    def topics(self) -> dict[str, int]:
        """Each topic's number of partitions."""
        listed = self.admin.list_topics(timeout=PATIENCE_SECONDS).topics
        return {name: len(topic.partitions) for name, topic in listed.items()}

    def producer(self, config: dict[str, Any] | None = None) -> Producer:
        # Idempotence keeps the order through the retries that a new topic can cause.
        return Producer(self._config() | {"enable.idempotence": True} | (config or {}))

    def produce(
        self, topic: str, records: Iterable[Record], partition: int = 0, codec: str = "none"
    ) -> None:
        """Write records, and return once the broker has them. A dictionary is written as JSON."""
        producer = self.producer({"compression.type": codec, "queue.buffering.max.messages": 0})
        producer.list_topics(topic, PATIENCE_SECONDS)  # Or the first write waits a second for it.
        _write(producer, topic, records, partition)

    def abort(self, topic: str, records: Iterable[Record]) -> None:
        """Write records to partition 0 in a transaction that is then aborted."""
        producer = self.producer({"transactional.id": topic})
        producer.init_transactions(PATIENCE_SECONDS)
        producer.begin_transaction()
        _write(producer, topic, records, 0)
        producer.abort_transaction(PATIENCE_SECONDS)

    def configure(self, topic: str, name: str, value: str) -> None:
        entry = ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource("topic", topic, incremental_configs=[entry])
        self.admin.incremental_alter_configs([resource])[resource].result(PATIENCE_SECONDS)

    def setting(self, topic: str, name: str) -> ConfigEntry:
        (described,) = self.admin.describe_configs([ConfigResource("topic", topic)]).values()
        return described.result(PATIENCE_SECONDS)[name]

    def delete(self, topic: str) -> None:
        self.admin.delete_topics([topic])[topic].result(PATIENCE_SECONDS)
        eventually(lambda: topic not in self.topics())

    def start_of(self, topic: str) -> int:
        """The first offset that partition 0 still has."""
        consumer = Consumer(self._config() | {"group.id": "unused"})
        start, _ = consumer.get_watermark_offsets(TopicPartition(topic, 0), PATIENCE_SECONDS)
        consumer.close()
        return start

    def committed(self, topic: str) -> list[Message]:
        """Every record that a `read_committed` consumer gets, in each partition's order."""
        options = {"isolation.level": "read_committed", "enable.partition.eof": True}
        consumer = Consumer(self._config() | options | {"group.id": "unused"})
        unfinished, found = set(range(self.topics()[topic])), []
        consumer.assign([TopicPartition(topic, partition, 0) for partition in unfinished])
        while unfinished:
            message = consumer.poll(PATIENCE_SECONDS)
            if message.error() is None:
                found.append(message)
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unfinished.discard(message.partition())
        consumer.close()
        return found

    def segments(self, topic: str) -> list[Path]:
        """The files in which the broker keeps partition 0."""
        return sorted(self.real.data.glob(f"{topic}-0/*.log"))

    def cut_tail(self, topic: str, size: int) -> None:
        """While the broker is stopped, leave partition 0 as if its last writes missed the disk."""
        segment = self.segments(topic)[-1]
        os.truncate(segment, size)
        for derived in (*segment.parent.glob("*index"), *segment.parent.glob("*.snapshot")):
            derived.unlink()

    def leave_an_empty_control_batch(self, topic: str, key: bytes, value: bytes) -> None:
        """Have the cleaner do that in partition 0, while this record is written again and again.

        It keeps a producer's last marker, without its record, for the sake of its epoch.
        """
        settings = {"cleanup.policy": "compact", "segment.ms": "100", "delete.retention.ms": "0"}
        for name, setting in (settings | {"min.cleanable.dirty.ratio": "0"}).items():
            self.configure(topic, name, setting)
        fenced, successor = (self.producer({"transactional.id": topic}) for _ in range(2))
        fenced.init_transactions(PATIENCE_SECONDS)
        fenced.begin_transaction()
        fenced.produce(topic, b"aborted", key, partition=0)
        assert fenced.flush(PATIENCE_SECONDS) == 0
        successor.init_transactions(PATIENCE_SECONDS)
        plain = self.producer()

        def has_one() -> bool:
            plain.produce(topic, value, key, partition=0)
            assert plain.flush(PATIENCE_SECONDS) == 0
            with suppress(FileNotFoundError):  # The cleaner has just replaced it.
                return any(map(_has_an_empty_control_batch, self.segments(topic)))
            return False

        eventually(has_one)

    def _config(self) -> dict[str, Any]:
        return {"bootstrap.servers": self.address, "log_level": 0}

    def _wait_for(self, topic: str, partitions: int) -> None:
        eventually(lambda: self.topics().get(topic, 0) >= partitions)


def _has_an_empty_control_batch(segment: Path) -> bool:
    data, at, header = segment.read_bytes(), 0, struct.Struct(">8xi9xh34xi")
    while at + header.size <= len(data):
        length, attributes, count = header.unpack_from(data, at)
        if attributes & 0x20 and not count:
            return True
        at += 12 + length
    return False


def _write(producer: Producer, topic: str, records: Iterable[Record], partition: int) -> None:
    for record in records:
        value, key, timestamp = record if isinstance(record, Keyed) else Keyed(record)
        value = json.dumps(value).encode() if isinstance(value, dict) else value
        producer.produce(topic, value, key, partition, _raise_if_failed, timestamp=timestamp)
    assert producer.flush(PATIENCE_SECONDS) == 0


def _raise_if_failed(error: object, _record: object) -> None:
    if error is not None:
        raise KafkaException(error)


@contextmanager
def mock_running() -> Iterator[Kafka]:
    host = Producer({"test.mock.num.brokers": 1, "log_level": 0})  # The mock lives in it.
    (mock,) = host.list_topics(timeout=PATIENCE_SECONDS).brokers.values()
    yield Kafka(f"{mock.host}:{mock.port}", real=None)


@contextmanager
def kafka_running() -> Iterator[Kafka]:
    """Run the real broker. Outside CI, fall back to the mock with a warning."""
    with ExitStack() as stack:
        secured = Secured(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        try:
            broker = stack.enter_context(
                running(
                    listeners=secured.listeners(),
                    properties=secured.properties() | {"log.cleaner.backoff.ms": "200"},
                    format_options=secured.format_options(),
                )
            )
        except BrokerError as error:
            if os.environ.get("CI", "").lower() in ("true", "1"):
                raise
            warnings.warn(f"Using librdkafka's mock cluster: {error}", stacklevel=1)
            yield stack.enter_context(mock_running())
        else:
            yield Kafka(broker.address, broker, secured)
