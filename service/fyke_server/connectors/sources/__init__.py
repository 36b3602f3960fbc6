"""Sources pull events from other systems and deliver them to an intake, which logs them.

A delivery is one batch of events, with the offsets that it covers. `tp` is a topic's partition.
"""

import asyncio
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple, Protocol

from fyke import EventBatch
from fyke.errors import FykeError
from fyke.events import NO_TIME
from fyke.problems import Problems
from fyke_server.connectors.sources.bookmarks import ByPartition
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.statuses import SourceStatus
from fyke_server.storage.ledger import Delivery, Ledger, Partition

Offsets = dict[Partition, int]  # The offset of the next record to read in each partition.


# A partition is paused once this many of its records are held, which bounds memory to about one
# fetch for each partition. It is enough to work on while the next fetch is under way.
FULL_RECORDS = 5_000


class SourceFailedError(FykeError):
    """The source can go on only after the operator has acted. Nothing is lost meanwhile."""


class Routed(NamedTuple):
    """The default graph's delivery, which has the offsets, and the events of other graphs."""

    delivery: Delivery
    others: dict[str, EventBatch]
    reached: ByPartition  # The progress of all partitions. The delivery has only those that moved.

    def first_times(self) -> dict[str, int | None]:
        """For each graph with events here, return the clock that the first event sets, or None."""
        batches = self.others | {DEFAULT_GRAPH: self.delivery.events}
        times = {graph: int(batch.clocks()[0]) for graph, batch in batches.items() if len(batch)}
        return {graph: None if ts == NO_TIME else ts for graph, ts in times.items()}


class Inlet(Protocol):
    """An intake that is open for one connection to Kafka, on that connection's event loop."""

    async def topic_ids(self) -> dict[str, bytes]:
        """Return, by name, Kafka's id of the topic that the logged offsets belong to."""

    async def adopt(self, ids: Mapping[str, bytes]) -> dict[str, ByPartition]:
        """Forget the offsets of topics whose ids have changed. Return the others, by graph."""

    async def rewind(self, offsets: Offsets) -> None:
        """Have every graph forget these offsets and all later ones, and the default graph last."""

    def deliver(self, routed: Routed) -> asyncio.Future[Any]:
        """Begin to log a delivery. The previous delivery must be done."""


class Intake(Protocol):
    def opened(self) -> AbstractAsyncContextManager[Inlet]: ...


class Source(Protocol):
    problems: Problems
    # While a full graph pauses the source, the `first_times` of the delivery that was refused.
    waiting: Mapping[str, int | None]

    def run(self) -> None:
        """Deliver events from the calling thread, until `stop`."""

    def stop(self) -> None: ...

    def status(self, ledger: Ledger) -> SourceStatus:
        """Called on the sequencer's thread, so that the figures agree with the graph's."""

    def complete_until(self) -> int | None:
        """Return a recent wall time, in Unix milliseconds, up to which all records are applied.

        The time trails by the lateness. It is None while the source is behind or disconnected. This
        is called on the sequencer's thread.
        """
