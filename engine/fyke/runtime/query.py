"""One query's life: built from a pinned graph, kept up with the store's log, read, or suspended.

A query's *body* holds its matchers and stages. Suspending the query frees the body, and keeps the
plan and the running totals.
"""

import logging
import operator
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

from fyke import limits
from fyke.definition import Definition
from fyke.errors import QueryError, QueryLimitError, QuerySuspendedError
from fyke.expressions.failures import Failure, latest
from fyke.flow import Body, Direct, Flow, body_for
from fyke.flow.running import Cost, Receive
from fyke.language import QueryPlan, effort, lint
from fyke.language.bind import types
from fyke.language.plan.physical import Stage
from fyke.matchers import Context, Matcher, Runtime
from fyke.native.machine import INT_MAX
from fyke.problems import Problem
from fyke.rows import ChangeBlock, TextBlock
from fyke.runtime.diagnosis import Diagnosis, Probe, suspension
from fyke.runtime.explain import explain
from fyke.runtime.metering import Budget, Meter, StepError
from fyke.runtime.pool import Share
from fyke.spans import Spans
from fyke.store import Graph, Pin, Vocabulary
from fyke.store.model import AS_KEY, AS_LABEL, AS_TYPE, FOR_BOOLEAN, FOR_LIST, FOR_NUMBER, FOR_TEXT
from fyke.views.lateness import Lateness
from fyke.views.matches import COUNT

logger = logging.getLogger(__name__)

_KINDS = {
    FOR_TEXT: types.STRING,
    FOR_NUMBER: types.NUMBER,
    FOR_BOOLEAN: types.BOOLEAN,
    FOR_LIST: types.LIST,
}


class Tally(NamedTuple):
    """How many rows some steps added, and how many they removed."""

    positive: int
    negative: int


class Figures(NamedTuple):
    """A query's running totals since its registration. Snapshots store these field names."""

    added: int = 0
    removed: int = 0
    seconds: float = 0.0
    late_edges: int = 0
    failures: int = 0

    def plus(self, other: "Figures") -> "Figures":
        return Figures(*map(operator.add, self, other))

    def minus(self, other: "Figures") -> "Figures":
        return Figures(*map(operator.sub, self, other))

    def tally_since(self, earlier: "Figures") -> Tally:
        return Tally(_exact(self.added - earlier.added), _exact(self.removed - earlier.removed))


class SharedWork(NamedTuple):
    """How to find a query's part of the work that it has in common with others."""

    figures: Callable[[], Figures]
    costs: Callable[[], dict[Stage, Cost]] = dict  # Of the stages that run in place of its own.
    memory_bytes: Callable[[], int] = int


class Suspension(NamedTuple):
    """Where a suspended query stopped, and whether it may succeed if it is tried again."""

    through: int  # The last step that was evaluated, and whose changes were returned.
    is_over_budget: bool  # A budget or a limit stopped it. Otherwise it failed with an exception.


@dataclass(frozen=True)
class QueryInfo:
    """A query's description. `added`, `removed` and `seconds` are totals since registration."""

    name: str
    definition: Definition
    columns: list[str]
    key: list[str]  # The columns that identify an alert. With none, all rows are one alert.
    status: Literal["running", "suspended"]
    reason: str | None
    added: int
    removed: int
    memory_bytes: int  # The query's indexes, tables and buffers, without the graph.
    seconds: float
    late_edges: int = 0  # Edges that were already outside the window when they arrived.
    failed_evaluations: int = 0  # Such as divisions by zero, each of which gave null.
    warnings: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    suspension: Suspension | None = None


def _exact(count: int) -> int:
    if count >= INT_MAX:
        raise QueryError("the number of matches does not fit in a 64-bit integer")
    return count


def _reason_for(error: BaseException) -> str:
    if isinstance(error, QueryLimitError):
        return str(error)
    return f"maintaining it failed with {type(error).__name__}"


class Query:
    """A plan and the body that runs it. With `once` it is only read, and never maintained."""

    def __init__(
        self,
        plan: QueryPlan,
        graph: Graph,
        budget: Budget,
        runtime: Runtime | None = None,
        *,
        once: bool = False,
        share: Share | None = None,
    ) -> None:
        runtime = runtime or Runtime()
        self.meter = Meter(budget, graph.store, runtime.workers, share)
        self.plan, self.definition, self.graph = plan, plan.definition, graph
        self.vocabulary = Vocabulary(graph, Spans.parse(plan.definition.window))
        if fault := self.outlasts(graph.retention):
            raise QueryError(fault)
        self.context = Context(graph, runtime, self.vocabulary, self.meter, once)
        self._body: Body | None = None
        self._earlier = Figures()  # Totals from a freed body, and from former shared work.
        self._take_body(self.meter.run(int, self._set_up))
        self.lateness: Lateness | None = None
        self.diagnosis = Diagnosis(graph.problems, self.vocabulary.window)
        self._probe = Probe([self.diagnosis])
        self._uses = b""  # `Graph.all_uses`, when the query's tests were last checked against it.
        self.once = once
        self.reason: str | None = None  # Why the query is suspended, or None while it runs.
        self.suspension: Suspension | None = None
        self._suspended_at: int | None = None
        self.names: list[str] = []  # Names with the same definition share one query.
        # None is every type: a strong simulation's balls follow edges of types it does not name.
        self.edge_types = (
            None if plan.definition.semantics == "strong_simulation" else plan.edge_types
        )
        self._shared: SharedWork | None = None
        self.shared_added = self.shared_removed = 0  # Rows that shared scans wrote for it.

    def _set_up(self) -> Body:
        with effort.checked_by(lambda: self.meter.charge(0)):
            return body_for(self.plan, self.context)

    def _take_body(self, body: Body) -> None:
        body.limit_rows(self.budget.rows)
        self._body, self.writer, self.change_mask = body, body.writer, 0
        for driver in body.drivers:
            self.change_mask |= driver.matcher.change_mask

    @property
    def budget(self) -> Budget:
        return self.meter.budget

    @property
    def body(self) -> Body:
        if self._body is None:
            raise QuerySuspendedError(f"the query is suspended: {self.reason}")
        return self._body

    @property
    def matcher(self) -> Matcher:
        """The first matcher, which for many queries is the only one."""
        return self.body.drivers[0].matcher

    def watch_window(self) -> None:
        """Have the store log the edges that leave the window, and start to count late edges."""
        self._start_lateness()
        if self.vocabulary.window and not self.once:
            self.graph.watch(self.vocabulary, self.change_mask)

    def _start_lateness(self) -> None:
        if self.vocabulary.window:
            self.lateness = Lateness(self.plan.edge_types, self.graph.store, self.vocabulary)
            self.lateness.look_back()

    def set_budget(self, budget: Budget) -> None:
        self.meter.set_budget(budget)
        if self._body is not None:
            self._body.limit_rows(budget.rows)

    def suspend(self, reason: str, suspension: Suspension) -> None:
        self._earlier = self._earlier.plus(self._body_figures())
        self._body, self.change_mask, self.reason = None, 0, reason
        self.meter.close()
        self.suspension, self._suspended_at = suspension, self.graph.store.seq

    def _fail(self, error: BaseException, through: int) -> None:
        self.suspend(_reason_for(error), Suspension(through, isinstance(error, QueryLimitError)))

    def set_shared_work(self, shared: SharedWork | None) -> None:
        """Add the totals of some shared work to this query's from now on. None ends that."""
        with self._keeping_totals():
            self._shared = shared

    @contextmanager
    def _keeping_totals(self) -> Iterator[None]:
        """Carry the totals and the diagnosis over a change in what counts them."""
        before = self.figures()
        self.examine()
        try:
            yield
        finally:
            if self._body is not None:
                self._probe.skip(self)
            self._earlier = self._earlier.plus(before.minus(self.figures()))

    def share(self, stage: Stage, receive: Receive, shared: SharedWork) -> None:
        """Take a stage's rows from a shared flow, which also counts the late edges from now on.

        Raises `QueryLimitError`, and changes nothing, if the query has no room to store its rows.
        """
        flow = self.body
        if isinstance(flow, Direct):  # Its matcher will go, so it must keep its rows itself.
            flow = Flow(self.plan, self.context, flow.drivers[0])
            while not self.meter.run(flow.memory_bytes, self._build, flow, self.graph.stamp):
                pass
        with self._keeping_totals():
            flow.stages.receive(stage, receive)
            self._take_body(flow)
            self._shared, self.lateness = shared, None

    def start_anew(self, stamp: int) -> None:
        """Build the whole query again as of a stamp, after its shared flow has failed there."""
        with self._keeping_totals():
            self._start_lateness()
            try:
                self._take_body(self.meter.run(int, self._set_up))
                while not self.meter.run(self.memory_bytes, self._build, self.body, stamp):
                    pass
            except InterruptedError:
                raise
            except Exception as error:
                self._fail(error, self._last_step_before(0, stamp))

    def build(self, stamp: int) -> bool:
        """Do a slice of the first build, and say whether it is complete. A failure is final."""
        self.context.runtime.workers.check()
        body = self.body
        try:
            return self.meter.run(self.memory_bytes, self._build, body, stamp)
        except BaseException as error:
            self._fail(error, through=0)
            raise

    def _build(self, body: Body, stamp: int) -> bool:
        try:
            is_built = body.build(stamp)
        except QueryLimitError as error:
            raise self.meter.explain(error) from None
        self.meter.check_memory(at_once=is_built)
        return is_built

    def advance(self, start: int, wanted: int, touched: int = -1, stop: int | None = None) -> None:
        """Walk the log from a stamp, by default to its end. The rows are left in `writer`."""
        stop = self.graph.stamp if stop is None else stop
        if self.lateness is not None:
            self.lateness.advance(start, stop)
        failure = self.meter.run(self.memory_bytes, self._advance, start, stop, wanted, touched)
        if failure is not None:  # A query writes no shared state, so the others can continue.
            self.writer.end_before(failure.seq)
            self._fail(failure.cause, self._last_step_before(failure.seq, start))
            if not isinstance(failure.cause, QueryLimitError):
                text = self.definition.query
                logger.error("a query failed: %.200s", text, exc_info=failure.cause)
        if wanted == COUNT:
            self.writer.discard()

    def _last_step_before(self, seq: int, start: int) -> int:
        """The last complete step, after a walk from the stamp `start` has failed in step `seq`.

        If the failing step is unknown, `seq` is before the walk or after the latest step.
        """
        store = self.graph.store
        first = store.log[start].seq if start < len(store.log) else INT_MAX
        return min(max(seq, first) - 1, store.seq)

    def _advance(self, start: int, stop: int, wanted: int, touched: int) -> StepError | None:
        meter = self.meter
        meter.begin_steps(start, stop)
        try:
            self.body.advance(start, stop, wanted, touched)
        except Exception as error:
            return meter.step_error(error)
        try:
            meter.end_steps()
        except QueryLimitError as error:
            return StepError(INT_MAX, error)
        return None

    def memory_bytes(self) -> int:
        parts = [self._body, *(each.matcher for each in self._body.drivers)] if self._body else []
        return self.writer.memory_bytes() + sum(part.memory_bytes() for part in parts)

    def take_blocks(self) -> list[ChangeBlock]:
        """Take the changes written so far, as one block for each of the query's names."""
        blocks = self.writer.take_changes(self.names, self.reason)
        if self.reason is not None:
            self.writer.free()
        elif blocks:
            self.meter.give_back(len(blocks[0].text), self.memory_bytes)
        return blocks

    def failures(self) -> int:
        """How many evaluations failed in the body. Shared work counts its own."""
        body = self.body
        return body.failures() + sum(driver.matcher.failures() for driver in body.drivers)

    def last_failures(self) -> list[Failure | None]:
        parts: list[Body | Matcher] = [self.body, *(each.matcher for each in self.body.drivers)]
        return [latest(*(part.last_failure() for part in parts))]

    def _body_figures(self) -> Figures:
        if (body := self._body) is None:
            return Figures()
        return Figures(*body.counted, failures=self.failures())

    def examine(self) -> None:
        """Bring the diagnosis up to date. For a member of a shared scan, the scan does that."""
        if self._body is not None and (self._shared is None or isinstance(self._body, Flow)):
            self._probe.run(self)

    def problems(self, name: str | None) -> list[Problem]:
        """The problems as of the last `examine`. A suspended query has only its suspension."""
        if self.reason is not None:
            return [suspension(name, self.reason, self._suspended_at)]
        if (uses := self.graph.all_uses()) != self._uses:
            self._uses, expected = uses, self._expectations.of_properties
            found = (each.mismatch(self._kinds_held(each.key)) for each in expected)
            self.diagnosis.note_mismatches([*filter(None, found)][: limits.MAX_WARNINGS])
        return self.diagnosis.of(name)

    def _kinds_held(self, key: str) -> types.Type:
        """The kinds of value that the graph has ever held in a property."""
        uses = self.graph.uses_of(key)
        return types.Type(sum(kind.value for use, kind in _KINDS.items() if uses & use))

    @cached_property
    def _expectations(self) -> lint.Expectations:
        return lint.Expectations(self.plan)

    def figures(self) -> Figures:
        added, removed = self.writer.totals
        added, removed = added + self.shared_added, removed + self.shared_removed
        total = Figures(added, removed, self.meter.seconds)
        if self._shared is not None:
            total = total.plus(self._shared.figures())
        elif self.lateness is not None:
            total = total._replace(late_edges=self.lateness.count)
        return total.plus(self._earlier).plus(self._body_figures())

    def warnings(self) -> list[str]:
        """Warn of futile tests, and of names that a graph which is not empty has never held."""
        futile, on_times = self._expectations.futile, self._expectations.futile_on_times
        if on_times and types.STRING in self._kinds_held("ts"):
            on_times = []
        return [*futile, *on_times, *self._unknown_names()][: limits.MAX_WARNINGS]

    def _unknown_names(self) -> list[str]:
        uses = {lint.LABEL: AS_LABEL, lint.TYPE: AS_TYPE, lint.PROPERTY: AS_KEY}
        if not self.graph.names_used(sum(uses.values())):
            return []
        return lint.unknown_names(self._names, lambda kind: self.graph.names_used(uses[kind]) or [])

    @cached_property
    def _names(self) -> list[tuple[str, str]]:
        return [*dict.fromkeys(lint.names_in(self.plan))]

    def outlasts(self, retention: Spans) -> str | None:
        """If the window needs edges that this retention deletes, a sentence that says so."""
        return self.vocabulary.window.outlasts(retention, self.plan.edge_types)

    def write_difference(self, old: "Query") -> None:
        """Write the changes that turn the rows of `old` into this query's, as the next step."""
        store = self.graph.store
        step, rows = (store.seq + 1, store.clock), (old._all_rows(), self._all_rows())
        self.meter.run(self.memory_bytes, self.writer.write_difference, *step, *rows)

    def _all_rows(self) -> Iterator[TextBlock]:
        most, count = (self.budget.rows or INT_MAX) * limits.STEPS_COMPARED, 0
        seconds, began = self.budget.seconds, time.thread_time()
        with RowReader(self, Pin(self.graph)) as reader:
            while not reader.done:
                yield (block := reader.read(limits.MATCHES_PER_SLICE))
                if (count := count + len(block)) > most:
                    raise QueryLimitError(f"the query has more than {most:,} rows to compare")
                if seconds is not None and time.thread_time() - began > seconds:
                    raise QueryLimitError(f"listing the rows to compare takes over {seconds:g} s")

    def count(self) -> int:
        return _exact(self.body.count(self.graph.stamp))

    def describe(self, name: str, figures: Figures) -> QueryInfo:
        return QueryInfo(
            name,
            self.definition,
            self.plan.columns,
            self.plan.key,
            "running" if self.reason is None else "suspended",
            self.reason,
            figures.added,
            figures.removed,
            self.memory_bytes() + (self._shared.memory_bytes() if self._shared else 0),
            figures.seconds,
            figures.late_edges,
            figures.failures,
            self.warnings(),
            self.problems(name),
            self.suspension,
        )

    def explain(self, *, with_costs: bool = True) -> dict[str, Any]:
        if isinstance(body := self.body, Flow):
            costs = body.costs() | (self._shared.costs() if self._shared else {})
        else:
            totals = self.figures()
            rows, method = totals.added + totals.removed, self.matcher.explain()
            costs = {self.plan.stages[0]: Cost(rows, self.memory_bytes(), totals.seconds, method)}
        return explain(self.plan, costs, with_costs=with_costs)


class RowReader:
    """Reads a query's rows as of step `seq`, a slice at a time, while later events are applied.

    The store keeps every later log record until the reader is closed.
    """

    def __init__(self, query: Query, pin: Pin) -> None:
        self.seq, self.done = pin.seq, False
        self._pin, self._listing = pin, query.body.listing()
        # The most that the reader will hold as a copy, if the query changes before it is closed.
        self.copy_bytes = query.body.listing_bytes()
        self._vocabulary = query.vocabulary  # Keeps symbols alive if the query is dropped.
        self._writer, self._meter = self._listing.writer, query.meter.sibling()
        self._failure: BaseException | None = None
        self.problems: list[Problem] = []  # Filled only for a query that is read `once`.
        self._read_once = query if query.once else None

    def read(self, max_rows: int) -> TextBlock:
        """Return up to `max_rows` more rows, of a few MiB at most, and perhaps none before `done`.

        Raises `QueryLimitError`, now and on every later call, if one row exceeds the query's
        budget.
        """
        if self._failure is not None:
            raise self._failure
        if not self.done:
            query = self._read_once
            read, most = self._listing.read, min(max_rows, limits.MATCHES_PER_SLICE)
            try:
                if self._meter.run(self._writer.memory_bytes, read, self._pin.stamp, most):
                    self.close()
            except BaseException as error:
                self._failure = error
                raise
            if query is not None:
                query.examine()
                self.problems = query.problems(None)
        return self._writer.take_rows()

    def close(self) -> None:
        if not self.done:
            del self._listing
        self.done, self._read_once = True, None
        self._pin.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
