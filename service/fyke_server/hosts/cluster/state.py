"""A graph as one member has it: all of its elements and definitions, and some shards' queries.

It gathers what those queries give, by shard. `replaying` applies the log to it, and `handover`
takes shards on and off. Only the sequencer's thread may call a `ReplicaState`.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from fyke import Definition, Engine, QueryError, warm_up
from fyke.rows import ChangeBlock
from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError
from fyke_server.graph.state import Built, State
from fyke_server.hosts.cluster.outputs import Changes, Output, Packed, Standing
from fyke_server.hosts.cluster.registry import Placement
from fyke_server.hosts.cluster.stand_ins import MemoryLog, Tray
from fyke_server.storage.entries import Delivery, Suspended
from fyke_server.storage.history import History

logger = logging.getLogger(__name__)


class ReplicaState(State):
    def __init__(
        self, engine: Engine, log: MemoryLog, history: History, settings: Settings, at: Placement
    ) -> None:
        self.tray = Tray(log.db, settings.graph, self._put)
        super().__init__(engine, log, history, settings, self.tray)
        self.placement = at
        self.offset = self.resume = 0  # Those of the last message.
        self.held: dict[int, Output] = {}
        self.busy_at = dict.fromkeys(at.shards, 0)  # When each shard may last have had work.
        self.offered: dict[bytes | str, Built] = {}
        self.deadly: set[str] = set()  # The ids of queries that would kill the process.
        self._touched: set[str] = set()
        self._tracer: Callable[[list[str]], None] = lambda names: None

    def start_at(self, offset: int, resume: int) -> None:
        self.offset, self.resume = offset, resume
        self.busy_at = dict.fromkeys(self.busy_at, offset)

    def holds(self, name: str) -> bool:
        return self.placement.shard_of(name) in self.held

    def touch(self, name: str) -> None:
        """Have a query's standing committed."""
        self._touched.add(name)

    def trace(self, tracer: Callable[[list[str]], None]) -> None:
        """As `Engine.trace`, and for building too."""
        self._tracer = tracer
        self.engine.trace(tracer)

    @contextmanager
    def working_on(self, name: str) -> Iterator[None]:
        self._tracer([name])
        yield
        self._tracer([])

    def suspend_if_deadly(self, name: str) -> bool:
        if is_deadly := self.queries[name].query_id in self.deadly:
            self.give_up(name, "the process that maintained it died of it", self.engine.seq)
        return is_deadly

    def offer(self, key: bytes | str, built: Built, pins: ExitStack) -> None:
        """Until the pins are closed, this is the query for an entry's ticket, or for a name."""
        self.offered[key] = built
        pins.callback(self.offered.pop, key, None)

    def built(self, key: bytes | str, definition: Definition) -> Built:
        """The query that was offered, or else one whose building the stream will wait for."""
        offered = self.offered.pop(key, None)
        if offered and offered.definition.same_as(definition):
            return offered
        warm_up(logger.info, [definition])
        return Built(definition, self.engine.prepare(definition))

    def stop(self, name: str) -> None:
        """Take a query out of the engine, if it is there."""
        if self.queries.is_here(name) and self.queries[name].suspension is None:
            self.engine.drop(name)

    def check_sinks(self, name: str) -> None:
        """A member that went on without one of a query's sinks would lose its records."""
        try:
            self.sinks.named_by(self.queries[name].definition)
        except QueryError as error:
            raise ServeError(
                f"the cluster's query {name!r} needs what this member lacks: {error}"
            ) from None

    def take_outputs(self) -> dict[int, Output]:
        self.log.db.pay()
        while self._touched:
            name = self._touched.pop()
            if (output := self._output_of(name)) is not None:
                output.standings[name] = Standing.of(self, name) if name in self.queries else None
        outputs, self.held = self.held, {shard: Output() for shard in self.held}
        for output in outputs.values():
            output.offset = self.offset
        return outputs

    def publish(self, blocks: Sequence[ChangeBlock], time: float | None = None) -> None:
        super().publish(blocks, time)
        for block in blocks:
            if len(block) and (output := self._output_of(block.query)) is not None:
                query_id = self.queries[block.query].query_id
                output.changes.append(Changes(query_id, self.history.published_at, block))
                self.touch(block.query)

    def note_suspension(self, entry: Suspended) -> None:
        super().note_suspension(entry)
        self.touch(entry.name)

    def _takes(self, delivery: Delivery) -> bool:
        return True  # Room is asked for before the append.

    def _output_of(self, name: str) -> Output | None:
        if name in self.queries.temporary:
            return None
        shard = self.placement.shard_of(name)
        self.busy_at[shard] = self.offset
        return self.held.get(shard)

    def _put(self, parcel: Packed) -> None:
        if (output := self._output_of(parcel.key)) is not None:
            output.parcels.append(parcel)
