"""A graph as one member has it: all of its elements and definitions, and some shards' queries.

Invariant: the graph, `seq`, the definitions and every request's outcome follow from the log alone.
A shard's queries are built at the very offset up to which it has committed, so its outputs have no
gap and no repeat. Only the sequencer's thread may call a `ReplicaState`.
"""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import groupby
from typing import Any, NamedTuple

from fyke import Definition, Engine, EventBatch, QueryError, RetentionError, warm_up
from fyke.errors import FykeError
from fyke.language import plan_query
from fyke.query import Figures
from fyke.rows import ChangeBlock
from fyke.spans import Spans
from fyke_server.catalog import Description, Known
from fyke_server.cluster import entries
from fyke_server.cluster.entries import AdoptTopics, Amend, Command, Deliver, Drop, Register, Retain
from fyke_server.cluster.ledger import Ledger, Tray
from fyke_server.cluster.outputs import Changes, Holding, Output, Packed, Standing
from fyke_server.cluster.parts import Message
from fyke_server.cluster.placement import Placement
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.settings import Settings
from fyke_server.state import Built, State, empty_step, reason_of
from fyke_server.storage.entries import Amended, Delivery, Registered, Suspended
from fyke_server.storage.history import History
from fyke_server.storage.outbox import Route

logger = logging.getLogger(__name__)


class Applied(NamedTuple):
    outcomes: dict[bytes, Any]  # By ticket: a result, or the error that refuses the request.
    outputs: dict[int, Output]  # By shard.


class ReplicaState(State):
    def __init__(
        self, engine: Engine, ledger: Ledger, history: History, settings: Settings, at: Placement
    ) -> None:
        super().__init__(
            engine, ledger, history, settings, Tray(ledger.db, settings.graph, self._put)
        )
        self.offset = self.resume = 0  # Those of the last message.
        self._built: dict[bytes | str, Built] = {}
        self._placement = at
        self._held: dict[int, Output] = {}
        self._touched: set[str] = set()  # The queries whose standings have changed.
        # The last offset at which each shard is known to have had work.
        self._busy_at = dict.fromkeys(at.shards, 0)

    def start_at(self, offset: int, resume: int) -> None:
        self.offset, self.resume = offset, resume
        self._busy_at = dict.fromkeys(self._busy_at, offset)

    def apply(self, messages: Sequence[Message]) -> Applied:
        outcomes: dict[bytes, Any] = {}
        decoded = [(message, entries.decode(message.content)) for message in messages]
        for is_delivery, group in groupby(decoded, lambda each: isinstance(each[1], Deliver)):
            run = list(group)
            if is_delivery:
                self.offset = run[-1][0].end
                deliveries = [_delivery(entry) for _, entry in run if isinstance(entry, Deliver)]
                outcomes |= zip(
                    (own.ticket for own, _ in run), self.deliver(deliveries), strict=True
                )
            for message, entry in run:
                if not isinstance(entry, Deliver):
                    self.offset = message.end
                    outcomes[message.ticket] = self._settle(entry, message.ticket)
        self.resume = messages[-1].resume
        self.measure()
        return Applied(outcomes, self.take_outputs())

    def offer(self, key: bytes | str, built: Built, pins: ExitStack) -> None:
        """Until the pins are closed, this is the query for an entry's ticket, or for a name."""
        self._built[key] = built
        pins.callback(self._built.pop, key, None)

    def take_outputs(self) -> dict[int, Output]:
        self.log.db.pay()
        while self._touched:
            name = self._touched.pop()
            if (output := self._output_of(name)) is not None:
                output.standings[name] = Standing.of(self, name) if name in self.queries else None
        outputs, self._held = self._held, {shard: Output() for shard in self._held}
        for output in outputs.values():
            output.offset = self.offset
        return outputs

    def publish(self, blocks: Sequence[ChangeBlock], time: float | None = None) -> None:
        super().publish(blocks, time)
        for block in blocks:
            if len(block) and (output := self._output_of(block.query)) is not None:
                query_id = self.queries[block.query].query_id
                output.changes.append(Changes(query_id, self.history.published_at, block))
                self._touched.add(block.query)

    def note_suspension(self, entry: Suspended) -> None:
        super().note_suspension(entry)
        self._touched.add(entry.name)

    def _takes(self, delivery: Delivery) -> bool:
        return True  # Room is asked for before the append.

    # Shards come and go.

    def names_of(self, shard: int) -> list[str]:
        return [name for name in self.queries.names() if self._placement.shard_of(name) == shard]

    def was_idle(self, shard: int, since: int) -> bool:
        """Whether a shard has had no query and no record for a sink since an offset."""
        return self._busy_at[shard] <= since and not self.names_of(shard)

    def hold(self, shard: int, holding: Holding) -> None:
        """Build a shard's queries, which were as `holding` says at the present offset."""
        self._held[shard] = Output()
        kept: dict[str, list[Changes]] = {}
        for each in holding.changes:
            kept.setdefault(each.query_id, []).append(each)
        for name in self.names_of(shard):
            query = self.queries[name]
            self.queries.bring_here(name, holding.floors.get(name, holding.floor))
            self.history.restore((each[1:] for each in kept.get(query.query_id, ())), name)
            standing = holding.standings.get(name)
            if standing is None or standing.query_id != query.query_id:
                standing = Standing(query.query_id, {}, None, [])
            self._take_up(name, query, standing)

    def release(self, shard: int) -> Holding:
        """Its subscribers are told to go elsewhere."""
        names = self.names_of(shard)
        feeds = {self.history.feed(name): self.queries[name].query_id for name in names}
        kept = [each for each in self.history.everything() if each.feed in feeds]
        holding = Holding(
            self.offset,
            {name: Standing.of(self, name) for name in names},
            [Changes(feeds[each.feed], each.time, each.block) for each in kept],
            floors={name: self.history.feed(name).floor for name in names},
        )
        for name in names:
            self._stop(name)
            self.sinks.let_go(name)
            self.queries.send_away(name)
        del self._held[shard]
        self._busy_at[shard] = self.offset
        return holding

    def _take_up(self, name: str, query: Known, standing: Standing) -> None:
        if last := standing.suspension:
            self.queries.mark_suspended(last)
            self.history.suspend(name, last.reason, last.through)
            return
        self._check_sinks(name, query.definition)
        graph = self.settings.graph
        routes = [Route(sink, name, query.query_id, on, graph) for sink, on in standing.routes]
        built = self._built.pop(name, None)
        if built and not built.definition.same_as(query.definition):
            built = None
        try:
            self.engine.install(name, (built or self._build(query.definition)).registration)
            self.engine.set_figures(name, Figures(**standing.counts))
        except Exception as error:
            self.give_up(name, reason_of(error), self.engine.seq)
        self.sinks.take_up(self.engine, name, self.queries, routes)
        if self.sinks.routes_of(name) != standing.routes:
            self._touched.add(name)

    def _output_of(self, name: str) -> Output | None:
        if name in self.queries.temporary:
            return None
        shard = self._placement.shard_of(name)
        self._busy_at[shard] = self.offset
        return self._held.get(shard)

    def _put(self, parcel: Packed) -> None:
        # The end of a route to a flag's sink that this member was not given has nowhere to go.
        is_known = any(sink.name == parcel.sink for sink in self.settings.all_sinks())
        if is_known and (output := self._output_of(parcel.key)) is not None:
            output.parcels.append(parcel)

    # Commands.

    def _settle(self, command: Command, ticket: bytes) -> Any:
        offered = set(self._built)
        try:
            match command:
                case Register():
                    return self._register(command, self._built.pop(ticket, None))
                case Amend():
                    return self._amend(command, self._built.pop(ticket, None))
                case Drop():
                    return self._drop(command.name)
                case Retain():
                    return self._retain(command.retention)
                case AdoptTopics():
                    self.log.adopt_topics(command.ids)
                    return self.log.offsets()
        except ServeError:
            raise
        except FykeError as refusal:
            if isinstance(refusal, QueryError | RetentionError) and ticket not in offered:
                logger.warning("the graph %r refused a command: %s", self.settings.graph, refusal)
            return refusal
        finally:
            self.log.db.pay()

    def _register(self, entry: Register, built: Built | None) -> tuple[Description, bool]:
        name, definition = entry.name, Definition.of(entry.definition)
        old = self.queries.get(name)
        self.queries.is_live(name, definition, may_replace=entry.may_replace)  # It may refuse.
        if old and old.definition.same_as(definition) and old.query_id != entry.revives:
            return self._described(name), False
        if fault := window_fault(definition, Spans.parse(self.engine.retention)):
            raise QueryError(fault)
        if old:
            self._end(name, "replaced")
        self.queries.open(Registered(name, entry.query_id, entry.definition))
        if self._output_of(name) is None:
            self.queries.send_away(name)
        else:
            self._start(name, built)
        return self._described(name), old is None

    def _start(self, name: str, built: Built | None) -> None:
        query = self.queries[name]
        self._check_sinks(name, query.definition)
        self._touched.add(name)
        try:
            built = built or self._build(query.definition)
            opening = self.finish(*built)
        except Exception as error:
            self.give_up(name, reason_of(error), self.engine.seq)
        else:
            self.engine.install(name, built.registration)
            self.sinks.open(
                name, query.query_id, opening, built.registration.changes, self.engine.seq
            )

    def _amend(self, entry: Amend, built: Built | None) -> tuple[Description, int] | None:
        name, base = entry.name, Definition.of(entry.definition)
        if not self.queries.is_still(name, entry.query_id, base):
            return None
        definition = self.queries.amend(Amended(name, entry.params))
        take_step = None
        if self._output_of(name) is not None and self.queries[name].suspension is None:
            self._touched.add(name)
            try:
                take_step = self.engine.amendment(
                    name, (built or self._build(definition)).registration
                )
            except Exception as error:
                self.engine.drop(name)
                self.give_up(name, reason_of(error), self.engine.seq)
        self.publish(take_step() if take_step else self.engine.advance(empty_step()))
        return self._described(name), self.engine.seq

    def _drop(self, name: str) -> None:
        self.queries[name]
        self._end(name, "dropped")
        self.queries.close(name)
        self._touched.add(name)

    def _retain(self, retention: dict[str, str]) -> None:
        spans = Spans.parse(retention)
        if spans.texts() == self.engine.retention:
            return
        for name in self.queries.names():
            if fault := window_fault(self.queries[name].definition, spans):
                raise RetentionError(f"the query {name!r} would lose edges: {fault}")
        for name in self.queries.temporary:  # Other replicas know nothing of these.
            query = self.queries[name]
            if query.suspension is None and (fault := window_fault(query.definition, spans)):
                self.engine.drop(name)
                self.give_up(name, fault, self.engine.seq)
        self.publish(self.engine.advance_retention(retention))

    def _end(self, name: str, reason: str) -> None:
        self.sinks.end(name, self.engine.seq, reason)
        self._stop(name)

    def _stop(self, name: str) -> None:
        if self.queries.is_here(name) and self.queries[name].suspension is None:
            self.engine.drop(name)

    def _build(self, definition: Definition) -> Built:
        warm_up(logger.info, [definition])
        return Built(definition, self.engine.prepare(definition))

    def _described(self, name: str) -> Description:
        if not self.queries.is_here(name):
            raise RequestError(
                Code.STOPPED,
                f"this was applied, but {name!r} has moved meanwhile; ask for it again",
            )
        return self.queries.describe(name)

    def _check_sinks(self, name: str, definition: Definition) -> None:
        """A member that went on without one would lose its records."""
        try:
            self.sinks.named_by(definition)
        except QueryError as error:
            raise ServeError(
                f"the cluster's query {name!r} needs what this member lacks: {error}"
            ) from None


def window_fault(definition: Definition, retention: Spans) -> str | None:
    """Why a query would want edges that a retention deletes, if it would."""
    if not (definition.window and retention):
        return None
    return Spans.parse(definition.window).outlasts(retention, plan_query(definition).edge_types)


def _delivery(entry: Deliver) -> Delivery:
    events = EventBatch.from_bytes(entry.events)
    return Delivery(events, entry.idempotency, dict(entry.offsets), entry.rejected)
