"""Ask a partition's leader where an earlier leader's records end.

aiokafka has no such request. The fields here follow OffsetForLeaderEpochRequest.json and
OffsetForLeaderEpochResponse.json in Kafka's client library. Version 3 came with Kafka 2.3.
"""

from typing import Any

from aiokafka import AIOKafkaClient, TopicPartition, errors
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Int16, Int32, Int64, Schema, String

from fyke_server.connectors.kafka.topics import UNSUPPORTED
from fyke_server.storage.ledger import Partition

_CONSUMER, _ANY_EPOCH = -1, -1
_TOPIC = "topic", String("utf-8")


class _Response(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 23, 3
    _PARTITIONS = Array(
        ("error_code", Int16), ("partition", Int32), ("leader_epoch", Int32), ("end_offset", Int64)
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32), ("topics", Array(_TOPIC, ("partitions", _PARTITIONS)))
    )


class _Version3(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 23, 3, _Response
    _PARTITIONS = Array(("partition", Int32), ("current_epoch", Int32), ("leader_epoch", Int32))
    SCHEMA = Schema(("replica_id", Int32), ("topics", Array(_TOPIC, ("partitions", _PARTITIONS))))


class _Request(Request[_Version3]):  # type: ignore[misc]
    API_KEY = 23

    def __init__(self, partition: Partition, epoch: int) -> None:
        self._topics = [(partition.topic, [(partition.number, _ANY_EPOCH, epoch)])]

    def build(self, version: Any) -> Any:
        return version(_CONSUMER, self._topics)


async def end_of_epoch(client: AIOKafkaClient, partition: Partition, epoch: int) -> int | None:
    """Return where the next epoch starts or the log ends, or None if the broker cannot say."""
    if epoch < 0:
        return None
    leader = client.cluster.leader_for_partition(TopicPartition(*partition))
    if leader is None or leader < 0:
        raise errors.LeaderNotAvailableError(partition.topic)
    try:
        response = await client.send(leader, _Request(partition, epoch))
    except UNSUPPORTED:
        return None
    ((_, ((code, _, _, end),)),) = response.topics
    if code:
        raise errors.for_code(code)(partition.topic)
    return int(end) if end >= 0 else None
