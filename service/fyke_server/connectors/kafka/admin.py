"""Make and trim topics, and ask who is in a consumer group."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic, RecordsToDelete
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment

from fyke_server.config.settings import MIB
from fyke_server.connectors.kafka.access import Access, BrokerError, Client
from fyke_server.connectors.kafka.consumer import Reader
from fyke_server.connectors.kafka.elections import UNCLEAN_ELECTIONS, forbid_unclean
from fyke_server.storage.ledger import Partition

_BROKERS_CHOICE = -1  # For a topic's number of replicas.
_CREATION_SECONDS = 15
_LARGE_SEGMENT_BYTES = 64 * MIB  # Confluent Cloud takes nothing under 50 MiB.
_BAD_SETTINGS = errors.PolicyViolationError.errno, errors.InvalidConfigurationError.errno


class TopicSpec(NamedTuple):
    """A topic to make. `Admin.create` adds the setting that forbids unclean elections."""

    name: str
    partitions: int
    configs: Mapping[str, object]

    def strict(self) -> "TopicSpec":
        return self._replace(configs={**self.configs, UNCLEAN_ELECTIONS: "false"})

    def relaxed(self) -> "TopicSpec":
        """Return the next settings to try after a refusal. They are the same if none is left."""
        configs, size = dict(self.configs), self.configs.get("segment.bytes")
        if isinstance(size, int) and size < _LARGE_SEGMENT_BYTES:
            configs["segment.bytes"] = _LARGE_SEGMENT_BYTES
        else:
            configs.pop(UNCLEAN_ELECTIONS, None)
        return self._replace(configs=configs)


class Admin(Client):
    def __init__(self, access: Access) -> None:
        self._access, self._client = access, AIOKafkaAdminClient(**access.options)
        # This reader never fetches, so a request for offsets does not wait behind a fetch.
        self.reader = Reader(access)

    async def _start(self) -> None:
        await self.reader.__aenter__()
        async with self._access.calling():
            await self._client.start()

    async def __aexit__(self, *_: object) -> None:
        await self._close(self._client.close(), self.reader.__aexit__())

    async def create(self, *specs: TopicSpec) -> dict[str, int]:
        """Make the topics that are missing. Return the number of partitions of each topic."""
        names = [spec.name for spec in specs]
        async with self._access.calling(seconds=_CREATION_SECONDS):
            found = await self.reader.topics(names)
            missing = [spec.strict() for spec in specs if spec.name not in found]
            while missing:
                missing = await self._try_to_create(missing)
            while len(found) < len(specs):
                await asyncio.sleep(0.02)
                found = await self.reader.topics(names)
            await forbid_unclean(self._client._client, names)
        return {name: len(topic.partitions) for name, topic in found.items()}

    async def forbid_unclean_elections(self, prefix: str) -> None:
        """Forbid them in every topic whose name starts with `prefix`."""
        async with self._access.calling(seconds=_CREATION_SECONDS):
            names = [name for name in await self._client.list_topics() if name.startswith(prefix)]
            if names:
                await forbid_unclean(self._client._client, names)

    async def _try_to_create(self, specs: Sequence[TopicSpec]) -> list[TopicSpec]:
        """Return relaxed specs for the topics whose settings the broker has refused."""
        by_name, again = {spec.name: spec for spec in specs}, []
        answer = await self._client.create_topics(list(map(_new_topic, specs)))
        for name, code, *said in answer.topic_errors:
            if code in _BAD_SETTINGS and (spec := by_name[name].relaxed()) != by_name[name]:
                again.append(spec)
            elif code not in (0, errors.TopicAlreadyExistsError.errno):
                reason = "".join(filter(None, said)) or errors.for_code(code).description
                raise BrokerError(f"Kafka refuses to make the topic {name!r}: {reason}")
        return again

    async def delete_before(self, partition: Partition, offset: int) -> None:
        async with self._access.calling():
            await self._client._client.force_metadata_update()  # Or it may not know the leader.
            await self._client.delete_records({TopicPartition(*partition): RecordsToDelete(offset)})

    async def members(self, group: str) -> dict[str, list[int]] | None:
        """Return each member's partitions by its client id, or None during a rebalance."""
        async with self._access.calling():
            (answer,) = await self._client.describe_consumer_groups([group])
        code, _, state, _, _, members, *_ = answer.groups[0]
        if code or state != "Stable":
            return None
        found: dict[str, list[int]] = {}
        for *_, client_id, _, _, assignment in members:
            assigned = ConsumerProtocolMemberAssignment.decode(assignment).partitions()
            found.setdefault(client_id, []).extend(key.partition for key in assigned)
        return found


def _new_topic(spec: TopicSpec) -> NewTopic:
    configs = {name: str(value) for name, value in spec.configs.items()}
    return NewTopic(spec.name, spec.partitions, _BROKERS_CHOICE, {}, configs)
