"""Forbid unclean elections, in which a replica that lacks some records becomes the leader.

aiokafka can only replace all of a topic's settings at once, so the request that sets one is here.
Its fields follow IncrementalAlterConfigsRequest.json in Kafka's client library.
"""

import logging
from collections.abc import Sequence
from typing import Any

from aiokafka import AIOKafkaClient, errors
from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Boolean, Int8, Int16, Int32, Schema, String

from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.topics import UNSUPPORTED, settings_of

logger = logging.getLogger(__name__)

UNCLEAN_ELECTIONS = "unclean.leader.election.enable"

_SET, _FROM_TOPIC = 0, 1  # An operation, and the source of a value that a topic has of its own.
_TEXT = String("utf-8")
_RESOURCE = ("type", Int8), ("name", _TEXT)


class _Response(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 44, 0
    _RESULTS = Array(("error_code", Int16), ("error_message", _TEXT), *_RESOURCE)
    SCHEMA = Schema(("throttle_time_ms", Int32), ("results", _RESULTS))


class _Version0(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 44, 0, _Response
    _CONFIGS = Array(("name", _TEXT), ("operation", Int8), ("value", _TEXT))
    SCHEMA = Schema(
        ("resources", Array(*_RESOURCE, ("configs", _CONFIGS))), ("validate_only", Boolean)
    )


class _Request(Request[_Version0]):  # type: ignore[misc]
    API_KEY = 44

    def __init__(self, topics: Sequence[str]) -> None:
        self._topics = topics

    def build(self, version: Any) -> Any:
        configs = [(UNCLEAN_ELECTIONS, _SET, "false")]
        return version([(ConfigResourceType.TOPIC, name, configs) for name in self._topics], False)


async def forbid_unclean(client: AIOKafkaClient, topics: Sequence[str]) -> None:
    """Raises `BrokerError` for a topic that allows unclean elections and cannot be changed.

    A provider may forbid changing the setting. That is no fault as long as the setting is off.
    """
    found = await settings_of(client, topics, [UNCLEAN_ELECTIONS])
    settings = {topic: (str(value).lower(), source) for topic, value, source in found}
    unset = [name for name in topics if settings.get(name) != ("false", _FROM_TOPIC)]
    for name, reason in (await _refusals(client, unset) if unset else {}).items():
        advice = f"fyke cannot forbid them ({reason}); set {UNCLEAN_ELECTIONS}=false on it"
        if name not in settings:
            logger.warning("the topic %r may allow unclean elections, and %s", name, advice)
        elif settings[name][0] != "false":
            raise BrokerError(
                f"the topic {name!r} allows unclean elections, which lose acknowledged events, "
                f"and {advice}"
            )


async def _refusals(client: AIOKafkaClient, topics: Sequence[str]) -> dict[str, str]:
    """Turn the setting off. Return the broker's reason for each topic where it refuses."""
    try:
        response = await client.send(client.get_random_node(), _Request(topics))
    except UNSUPPORTED:
        return dict.fromkeys(topics, "the broker has no request for that")
    return {
        name: said or errors.for_code(code).message
        for code, said, _, name in response.results
        if code
    }
