"""The state machine of one graph. Every command is applied here, in `StateMachine.apply`.

Its state is the graph, the queries, their recent changes and their sinks' routes. It does no I/O of
its own: it is given a `Log` and an `Outbox`. It has three users:

- A single server calls `submit`, which may refuse a command for this server's own limits.
- A cluster's replica calls `execute` for each command that it reads from Kafka.
- A recovery calls `apply` for each command in the log, all of which were checked before.

Invariant: the graph, `seq`, the definitions, and whether `check` refuses a command follow from the
log alone. A query that cannot be built or maintained is suspended, which concerns only the process
that maintains it. A command is logged before it is applied, and its effects are given to the outbox
before its changes are published. Only the sequencer's thread may call a state machine.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import msgspec

from fyke import EventBatch, QueryError, QueryLimitError, warm_up
from fyke.core import Core
from fyke.errors import QueryConflictError
from fyke.language import QueryPlan, plan_query
from fyke.rows import ChangeBlock
from fyke.runtime.metering import Budget
from fyke.runtime.pool import Share
from fyke.runtime.query import Figures
from fyke.spans import Spans
from fyke_server.config.settings import MIB, Settings
from fyke_server.definition import Definition
from fyke_server.errors import Code, RequestError, failing_alone
from fyke_server.graph import commands, retention
from fyke_server.graph.builds import Build, FirstRows
from fyke_server.graph.catalog import Catalog, Description, Query, ending_of
from fyke_server.graph.commands import (
    AdoptTopics,
    Amend,
    Command,
    Control,
    Drop,
    Prune,
    Register,
    Reissue,
    Resume,
    Retain,
    Suspend,
)
from fyke_server.graph.dispatch import Dispatch
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.history import Ending, History
from fyke_server.storage.ledger import Delivery, Receipt
from fyke_server.storage.protocols import Effects, Log, Outbox, Snapshot

logger = logging.getLogger(__name__)

# The graph is measured when the log has grown by this share of the room that it had left. No event
# takes that many times its own size.
_UNMEASURED_SHARE = 64


class Outcome(NamedTuple):
    is_applied: bool  # False if it would have changed nothing, or its condition did not hold.
    seq: int
    description: Description | None  # Of the command's query, if this process has that query.


class Role(NamedTuple):
    """Which queries a process maintains. The defaults are those of a live single server."""

    maintains: Callable[[str], bool] = lambda name: True
    veto: Callable[[str], str | None] = lambda name: None  # Why building it would kill the process.
    trace: Callable[[list[str]], None] = lambda names: None  # Is told which query is being built.
    is_recovering: bool = False


class StateMachine:
    def __init__(self, engine: Core, log: Log, outbox: Outbox, settings: Settings) -> None:
        self.engine, self.log, self.outbox, self.settings = engine, log, outbox, settings
        self.history = History(settings.history_mib * MIB)
        self.queries = Catalog(engine, self.history)
        self.sinks = Dispatch(engine, self.queries, outbox, settings)
        self.role, self.is_full = Role(), False
        self._endings: dict[str, Ending] = {}  # Of feeds, to be published with the next changes.
        self._measure_at = 0  # The log's volume at which the graph's memory is next measured.

    def apply(
        self, command: Command, build: Build | None = None, when: float | None = None
    ) -> None:
        """Carry out a command that is logged. Without a `build`, a query is built on the spot."""
        engine, blocks = self.engine, list[ChangeBlock]()
        match command:
            case Delivery():
                blocks = engine.advance(command.events)
            case Register() | Amend(new_query_id=str()):
                self._register(command.name, self.queries.after(command), build)
            case Amend():
                blocks = self._amend(command.name, self.queries.after(command), build)
            case Drop():
                self.queries.close(command.name)
                self._align(command.name)
            case Suspend():
                self._suspend(command)
            case Resume():
                self._resume(command.name, build)
            case Reissue():
                for name, query_id in command.query_ids.items():
                    self.queries.reissue(name, query_id)
                    self._align(name)
            case Retain():
                blocks = self._retain(retention.spans_of(command, engine))
            case Prune():
                lasting = Spans.parse(engine.retention)
                blocks = self._retain(Spans.parse(command.shorter)) + self._retain(lasting)
        self.publish(blocks, when)

    def check(self, command: Control) -> bool:
        """Say whether a command is to be applied. Raises a `FykeError` if it is refused."""
        match command:
            case Register():
                return self.is_new(command) and self._check_window(command)
            case Amend():
                if (query := self.queries[command.name]).query_id != command.query_id:
                    raise RequestError(
                        Code.QUERY_CONFLICT,
                        f"the query {command.name!r} was replaced while it was being patched",
                    )
                is_current = query.definition.same_as(Definition.of(command.definition))
                return is_current and self._check_window(command)
            case Drop():
                return bool(self.queries[command.name])
            case Resume():
                known = self.queries.get(command.name)
                return bool(known and known.suspension and known.query_id == command.query_id)
            case Retain() | Prune():
                return retention.allows(command, self.engine, self.queries)
            case AdoptTopics():
                return not command.ids.items() <= self.log.ledger.topic_ids().items()
        return True

    def execute(self, command: Control, build: Build | None = None) -> Outcome:
        """Check a command, log it and apply it. One that is refused has changed nothing."""
        if is_applied := self.check(command):
            with self.log.transaction():
                if isinstance(command, AdoptTopics):
                    self.log.ledger.adopt_topics(command.ids)
                else:
                    self.log.append(commands.encode(command))
            self.apply(command, build)
        name = getattr(command, "name", "")
        description = self.queries.describe(name) if self.queries.is_here(name) else None
        return Outcome(is_applied, self.engine.seq, description)

    def submit(self, command: Control, build: Build | None = None) -> Outcome:
        """Execute a command, but refuse a query that cannot be built instead of suspending it."""
        if isinstance(command, Register | Amend | Resume) and self.check(command):
            name = command.name
            self.check_room(name)
            if isinstance(command, Amend):
                self.queries.running(name)
            query = (
                self.queries[name] if isinstance(command, Resume) else self.queries.after(command)
            )
            if isinstance(command, Register) and query.query_id != command.query_id:
                # It starts nothing, which a recovery must be able to tell from the command alone.
                return self.execute(msgspec.structs.replace(command, query_id=""))
            is_step = isinstance(command, Amend) and not command.new_query_id
            with failing_alone():
                build = self._finish(name, query, build, is_step=is_step)
        return self.execute(command, build)

    def deliver(
        self, deliveries: Sequence[Delivery], *, checks_room: bool = True
    ) -> list[Receipt | RequestError]:
        """Execute deliveries in one commit. Return the receipt or the refusal of each.

        A replica checks no room, since members may differ in how much they have.
        """
        outcomes: list[Receipt | RequestError] = []
        ledger, fresh = self.log.ledger, []
        seq, clock = self.engine.seq, self.engine.clock
        self.measure()
        if any(delivery.rejected for delivery in deliveries):
            self.sinks.check_backlogs(seq)
        with self.log.transaction():
            for delivery in deliveries:
                try:
                    receipt = ledger.receipt(delivery.idempotency) if delivery.idempotency else None
                    if receipt is None and checks_room and not self._has_room(delivery.events):
                        raise no_room(self.settings)
                except RequestError as refusal:
                    outcomes.append(refusal)
                    continue
                if receipt is None:
                    seq += len(delivery.events)
                    too_old, clock = self.engine.graph.count_too_old(delivery.events, clock)
                    ledger.save(delivery, receipt := Receipt(len(delivery.events), seq, too_old))
                    if delivery.rejected:
                        self.sinks.put_rejected(delivery.rejected)
                    fresh.append(delivery.events)
                outcomes.append(receipt)
            if len(events := EventBatch.concat(fresh)):
                self.log.append(events.to_bytes())
        if len(events):
            self.apply(Delivery(events))
        else:
            self.commit()
        return outcomes

    def publish(self, blocks: Sequence[ChangeBlock] = (), when: float | None = None) -> None:
        """Commit the effects so far, and then let subscribers read the latest steps' changes."""
        self.sinks.forward(blocks)
        for block in blocks:
            if block.suspended is not None:
                self._log_suspension(self.queries.suspension_of(block.query))
        self.commit(blocks)
        if self._endings or self.engine.seq != self.history.seq:
            endings, self._endings = self._endings, {}
            self.history.publish(blocks, self.engine.seq, when, endings)

    def commit(self, blocks: Sequence[ChangeBlock] = ()) -> None:
        effects, self.sinks.effects = self.sinks.effects, Effects()
        effects.seq, effects.changes = self.engine.seq, blocks
        self.outbox.commit(effects)

    def restore(self, snapshot: Snapshot) -> None:
        """Take a snapshot's queries and changes. The engine has its graph already."""
        self.history.publish([], self.engine.seq)
        saved = list(self.queries.restore(snapshot.queries))
        self.history.restore(snapshot.changes)
        for name, query in saved:
            self.adopt(name, query.suspension, query.counts)

    def adopt(
        self,
        name: str,
        suspension: Suspend | None,
        counts: dict[str, int],
        build: Build | None = None,
    ) -> None:
        """Go on with a query from where a snapshot, or another member, has left it."""
        # A recovery keeps the suspension of a query that it skips, since it has the figures.
        if suspension and (self.role.maintains(name) or self.role.is_recovering):
            self._suspend(suspension)
        else:
            self._start(name, build, Figures(**counts))
        self.publish()

    def install_temporary(self, definition: Definition, build: Build, changes: Share) -> str:
        """Maintain a query that is neither logged nor listed, and return its name."""
        if definition.sinks:
            raise QueryError("sinks: a query that ends with its socket has none; register it")
        build.finish()
        name = self.queries.open_temporary(definition, build.plan, changes)
        self.engine.install(name, build.registration)
        return name

    def first_rows(self, query: Query, build: Build) -> FirstRows | None:
        """Begin to read a built query's rows for its sinks, if it has any."""
        if sinks := self.sinks.sinks_of(query.definition):
            reader = build.registration.first_rows()
            build.first_rows = FirstRows(reader, query.planned(build.plan), sinks, self.settings)
        return build.first_rows

    def check_room(self, name: str) -> None:
        """Raise if there is no room for a query of this name."""
        most = self.settings.max_queries
        if len(self.queries) >= most and name not in self.queries:
            raise RequestError(
                Code.TOO_MANY_QUERIES,
                f"the server has its limit of {most:,} queries; drop one, or raise --max-queries",
            )

    def measure(self) -> None:
        """Bring `is_full` up to date, if enough has been logged to change it."""
        if self.log.volume >= self._measure_at:
            room = self.settings.max_graph_mib * MIB - self.engine.graph.bytes_in_use()
            # A batch that the engine has no positions for must not reach the log.
            room = min(room, self.engine.graph.room() - 2 * self.settings.max_body_mib * MIB)
            self._measure_at = self.log.volume + room // _UNMEASURED_SHARE
            self.is_full = room < 0

    def _has_room(self, events: EventBatch) -> bool:
        size = len(events.to_bytes())  # Through a mapping, it may be several times the request's.
        fits = size + self.settings.max_body_mib * MIB <= self.engine.graph.room()
        return (fits and not self.is_full) or events.only_deletes()

    def is_new(self, command: Register) -> bool:
        """Whether a registration would change anything. Raises if the name is taken."""
        old, definition = self.queries.get(command.name), Definition.of(command.definition)
        if old is None:
            return True
        if command.is_configured:
            return not old.original.same_as(definition)
        if old.definition.same_as(definition):
            return old.query_id == command.revives
        if not command.may_replace:
            raise QueryConflictError(
                f"the query {command.name!r} has another definition; "
                "add ?replace=true to replace it"
            )
        return True

    def _check_window(self, command: Register | Amend) -> bool:
        definition = self.queries.after(command).definition
        if fault := retention.window_fault(definition, Spans.parse(self.engine.retention)):
            raise QueryError(fault)
        return True

    def _register(self, name: str, query: Query, build: Build | None) -> None:
        if (old := self.queries.get(name)) and old.query_id == query.query_id:
            # The file has caught up with a patch, so only `original` is new.
            self.queries.put(name, query)
        else:
            self._restart(name, query, build)

    def _resume(self, name: str, build: Build | None) -> None:
        query, figures = self.queries[name], None
        if last := query.suspension:
            figures = Figures(last.added, last.removed, 0, last.late_edges, last.failed_evaluations)
        self._restart(name, query, build, figures)

    def _restart(
        self, name: str, query: Query, build: Build | None, figures: Figures | None = None
    ) -> None:
        self.queries.stop(name)
        self.queries.open(name, query)
        has_sinks = self.sinks.is_attached and bool(self.sinks.sinks_of(query.definition))
        self._start(name, build, figures, reads_first_rows=has_sinks)

    def _start(
        self,
        name: str,
        build: Build | None,
        figures: Figures | None,
        *,
        reads_first_rows: bool = False,
    ) -> None:
        """Have the engine maintain a query of the catalog. If that fails, it is suspended."""
        query = self.queries[name]
        if not self.role.maintains(name):
            self.queries.send_away(name)
        elif reason := self.role.veto(name):
            self._give_up(name, reason)
        else:
            with self._suspending_on_failure(name):
                if build or reads_first_rows:
                    build = self._finish(name, query, build)
                    self.engine.install(name, build.registration, figures)
                else:  # This shares the work of a running query that has the same definition.
                    plan = _plan(query.definition)
                    self.engine.install(name, query.definition, figures)
                query = query.planned(build.plan if build else plan)
                self.queries.put(name, replace(query, is_running=True))
                self.sinks.align(name, build.first_rows if build else None, may_refuse=True)
        self._align(name)

    def _amend(self, name: str, query: Query, build: Build | None) -> list[ChangeBlock]:
        """Take an amendment's step, which counts even where its query is not running."""
        self.queries.put(name, query)
        if query.is_running:
            with self._suspending_on_failure(name):
                build = self._finish(name, query, build, is_step=True)
                self.queries.put(name, query.planned(build.plan))
                # New sinks and a new key start from the old rows, and get the step.
                self.sinks.align(name, may_refuse=True)
        self._align(name)
        if self.queries[name].is_running and build and build.take_step:
            return build.take_step()
        return self.engine.advance(EventBatch.from_objects([{"op": "batch", "events": []}]))

    def _finish(
        self, name: str, query: Query, build: Build | None, *, is_step: bool = False
    ) -> Build:
        """Finish building a query now. A `build` of another definition is started afresh."""
        if build is None or not build.plan.definition.same_as(query.definition):
            plan = _plan(query.definition)
            build = Build(plan, self.engine.prepare(plan))
            if not is_step:
                self.first_rows(query, build)
        build.finish()
        if is_step and build.take_step is None:
            build.take_step = self.engine.amendment(name, build.registration)
        return build

    def _retain(self, spans: Spans) -> list[ChangeBlock]:
        # Other replicas know nothing of temporary queries, so those cannot refuse a retention.
        for name in sorted(self.queries.temporary):
            query = self.queries[name]
            if query.is_running and (fault := retention.window_fault(query.definition, spans)):
                self._give_up(name, fault)
        return self.engine.retain(spans)

    @contextmanager
    def _suspending_on_failure(self, name: str) -> Iterator[None]:
        self.role.trace([name])
        try:
            yield
        except QueryError as error:
            self._give_up(name, error.cause, is_over_budget=isinstance(error, QueryLimitError))
        except Exception as error:
            logger.exception("a query cannot be built again")
            self._give_up(name, f"building it again failed with {type(error).__name__}")
        self.role.trace([])

    def _give_up(self, name: str, reason: str, *, is_over_budget: bool = False) -> None:
        """Suspend a query that cannot be built. A recovery does not know how far it had come."""
        try:
            columns = plan_query(self.queries[name].definition).columns
        except QueryError:
            columns = []
        through = None if self.role.is_recovering else self.engine.seq
        self._log_suspension(
            Suspend(name, reason, columns, through=through, is_over_budget=is_over_budget)
        )

    def _log_suspension(self, command: Suspend) -> None:
        name, reason = command.name, command.reason
        fields = {
            "event": "query_suspended",
            "query": name,
            "seq": command.through,
            "reason": reason,
        }
        logger.warning("the query %r is suspended: %s", name, reason, extra=fields)
        if name not in self.queries.temporary:
            self.sinks.effects.suspensions.append(commands.encode(command))
        self._suspend(command)

    def _suspend(self, command: Suspend) -> None:
        name, through = command.name, command.through
        self.queries.stop(name)
        if through is None or (self.role.is_recovering and self.history.feed(name).ending):
            self.queries.open(name, self.queries[name])  # Its feed does not have all its changes.
            through = self.history.seq
        self.queries.put(name, replace(self.queries[name], suspension=command))
        self._endings[name] = ending_of(command, through)
        self._align(name)

    def _align(self, name: str) -> None:
        if name not in self.queries.temporary:
            self.sinks.effects.queries.add(name)
            self.sinks.align(name)


def new_engine(settings: Settings) -> Core:
    budget = Budget(
        rows=settings.max_step_rows,
        work=settings.max_step_work,
        seconds=settings.max_step_seconds,
        memory=settings.max_query_mib * MIB,
        marks=settings.max_path_marks,
    )
    return Core(budget, settings.threads)


def no_room(settings: Settings) -> RequestError:
    which = "" if settings.graph == DEFAULT_GRAPH else f" {settings.graph!r}"
    return RequestError(
        Code.GRAPH_FULL,
        f"the graph{which} has reached its limit of {settings.max_graph_mib:,} MiB, or the most "
        "that one graph can hold, and takes only deletions and ticks; delete some, shorten "
        "--retain, or raise --max-graph-mib",
    )


def _plan(definition: Definition) -> QueryPlan:
    plan = plan_query(definition)
    warm_up(logger.info, [plan])
    return plan
