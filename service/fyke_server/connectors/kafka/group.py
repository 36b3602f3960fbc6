"""Join a consumer group only to be assigned partitions. No record is read from them.

aiokafka takes all partitions back at each rebalance, and its sticky assignor then gives most of
them to the same members again. So only the end of a rebalance is reported.
"""

import time
from collections.abc import Callable, Collection
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener
from aiokafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor

from fyke_server.connectors.kafka.access import Access, Client

_HEARTBEAT_MS = 300  # The others hear of a member's death in the answer to their next heartbeat.
_EPOCH_SECONDS = 1_700_000_000  # An assignor's generation has 32 bits.


class Group(Client, ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self,
        access: Access,
        topic: str,
        address: str,
        session_seconds: float,
        on_assigned: Callable[[set[int]], None],
    ) -> None:
        """The group has the topic's name. Its description shows `address` as the client id."""
        self._access, self._topic, self._on_assigned = access, topic, on_assigned
        session_ms = round(1000 * session_seconds)
        self._consumer = AIOKafkaConsumer(
            **access.options | {"client_id": address},
            group_id=topic,
            enable_auto_commit=False,
            partition_assignment_strategy=[StickyPartitionAssignor],
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(_HEARTBEAT_MS, session_ms // 3),
            request_timeout_ms=session_ms + 5000,  # A join can wait for a session to run out.
        )

    async def _start(self) -> None:
        async with self._access.calling():
            await self._consumer.start()
        self._consumer.subscribe([self._topic], listener=self)

    async def __aexit__(self, *_: object) -> None:
        await self._close(self._consumer.stop())

    def rejoin(self) -> None:
        """Ask for an assignment, which may be the same again."""
        # Subscribing anew would do that too, but ends the consumer if it has lost its coordinator.
        self._consumer._coordinator.request_rejoin()

    async def stay(self) -> None:
        """Stay in the group until that is no longer possible, and then raise `BrokerError`."""
        while True:
            async with self._access.calling(seconds=None):
                await self._consumer.getmany(timeout_ms=1000)

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        pass

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self._consumer.pause(*assigned)
        # aiokafka never sets the generation. With one, a member that wakes has the weaker claim.
        StickyPartitionAssignor.on_generation_assignment(int(time.time()) - _EPOCH_SECONDS)
        self._on_assigned({partition.partition for partition in assigned})
