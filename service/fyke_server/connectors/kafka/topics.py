"""Ask for topics' settings, their partitions, and the ids that tell a topic from one made anew.

aiokafka's own Metadata request stops at version 5, and ids came with version 10. The fields here
follow MetadataRequest.json and MetadataResponse.json in Kafka's client library.
"""

from collections.abc import Sequence
from io import BytesIO
from typing import Any, NamedTuple

from aiokafka import AIOKafkaClient, errors
from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.protocol.admin import DescribeConfigsRequest
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest_v4
from aiokafka.protocol.types import Boolean, CompactArray, CompactString, Int16, Int32, Schema

UNSUPPORTED = errors.IncompatibleBrokerVersion, NotImplementedError  # The broker lacks a request.
_NOT_YET = (errors.UnknownTopicOrPartitionError, errors.LeaderNotAvailableError)
_NO_ID = bytes(16)
_TEXT, _NUMBERS = CompactString("utf-8"), CompactArray(Int32)


class Topic(NamedTuple):
    id: bytes | None  # None before Kafka 2.8.
    partitions: list[int]
    leader_epochs: list[int]  # For each partition, or -1 before Kafka 2.8.


class _Id:
    encode = bytes

    @staticmethod
    def decode(data: BytesIO) -> bytes:
        return data.read(len(_NO_ID))


def _record(**fields: Any) -> Any:
    return Schema(*fields.items(), tagged_fields=())


class _Response(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    SCHEMA = _record(
        throttle_time_ms=Int32,
        brokers=CompactArray(_record(node_id=Int32, host=_TEXT, port=Int32, rack=_TEXT)),
        cluster_id=_TEXT,
        controller_id=Int32,
        topics=CompactArray(
            _record(
                error_code=Int16,
                topic=_TEXT,
                id=_Id,
                is_internal=Boolean,
                partitions=CompactArray(
                    _record(
                        error_code=Int16,
                        partition=Int32,
                        leader=Int32,
                        leader_epoch=Int32,
                        replicas=_NUMBERS,
                        in_sync=_NUMBERS,
                        offline=_NUMBERS,
                    )
                ),
                operations=Int32,
            )
        ),
        operations=Int32,
    )


class _WithIds(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 3, 10, _Response
    SCHEMA = _record(
        topics=CompactArray(_record(id=_Id, name=_TEXT)),
        allow_auto_topic_creation=Boolean,
        include_cluster_operations=Boolean,
        include_topic_operations=Boolean,
    )


class _Request(Request[MetadataRequest_v4 | _WithIds]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, names: Sequence[str]) -> None:
        self._names = list(names)

    def build(self, version: Any) -> Any:
        if version is _WithIds:
            return version([(_NO_ID, name) for name in self._names], False, False, False)
        return version(self._names, False)


async def settings_of(
    client: AIOKafkaClient, topics: Sequence[str], names: list[str]
) -> list[tuple[str, str | None, int]]:
    """Return the topic, the value and its source, for each named setting that the broker shows."""
    request = DescribeConfigsRequest([(ConfigResourceType.TOPIC, topic, names) for topic in topics])
    try:
        response = await client.send(client.get_random_node(), request)
    except UNSUPPORTED:
        return []
    return [
        (topic, value, source)
        for *_, topic, entries in response.resources
        for name, value, _, source, *_ in entries
        if name in names
    ]


async def describe(client: AIOKafkaClient, names: Sequence[str]) -> dict[str, Topic]:
    """Describe the topics that exist. Unlike a consumer's own request, this creates none."""
    found = {}
    response = await client.send(client.get_random_node(), _Request(names))
    for topic in response.to_object()["topics"]:
        error = errors.for_code(topic["error_code"])
        if error is not errors.NoError and error not in _NOT_YET:
            raise error(topic["topic"])
        if epochs := {p["partition"]: p.get("leader_epoch", -1) for p in topic["partitions"]}:
            topic_id, numbers = topic.get("id", _NO_ID), sorted(epochs)
            found[topic["topic"]] = Topic(
                None if topic_id == _NO_ID else topic_id, numbers, [epochs[n] for n in numbers]
            )
    return found
