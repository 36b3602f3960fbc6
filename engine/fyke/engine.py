"""The engine: a graph, and the queries that stand on it."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from itertools import chain
from typing import Any

from fyke import limits
from fyke.definition import Definition
from fyke.errors import (
    QueryConflictError,
    QueryError,
    QuerySuspendedError,
    QueryWarning,
    RetentionError,
)
from fyke.events import EventBatch
from fyke.language import QueryPlan, plan_query
from fyke.matchers import Runtime, unused_packages
from fyke.matchers.simulation.matcher import SimulationMatcher
from fyke.matchers.simulation.strong import CentredSubgraphs
from fyke.native import load_entries
from fyke.problems import Problem, ProblemCode, Problems
from fyke.rows import Change, ChangeBlock, Row
from fyke.rows.blocks import changes_of
from fyke.runtime.budget import Budget
from fyke.runtime.pool import Share
from fyke.runtime.query import Figures, Query, QueryInfo, RowReader, Tally
from fyke.runtime.registration import Registration
from fyke.runtime.scheduler import Scheduler
from fyke.runtime.unreturned import Unreturned
from fyke.runtime.warner import Warner, warn_of
from fyke.runtime.workers import WorkerPool
from fyke.spans import Spans
from fyke.store import Graph, Pin, Statistics, snapshots
from fyke.store.previews import Overlap
from fyke.views.matches import COUNT, LIST
from fyke.witness import Witness, WitnessSearch

Event = Mapping[str, Any]
_ONE = dict, Mapping  # The first is the quicker test.
Retention = str | Mapping[str, str] | None


def warm_up(
    progress: Callable[[str], None] | None = None,
    definitions: Iterable[Definition | QueryPlan] | None = None,
    *,
    witnesses: bool = False,
    saving: bool = False,
) -> None:
    """Load the kernels now, not on first use: all of them, or those for some definitions.

    Those leave out what only `witnesses` need, and what `saving` and restoring a graph do.
    `progress` hears of each that must be compiled. Any thread may call this.
    """
    skipped: tuple[str, ...] = ()
    if definitions is not None:
        plans = [*map(_plan_of, definitions)]
        skipped = unused_packages(source.plan for plan in plans for source in plan.sources)
        skipped += () if witnesses else ("fyke.witness",)
        skipped += () if saving else ("fyke.store.snapshots",)
        skipped += ("fyke.flow",) if not witnesses and all(plan.direct for plan in plans) else ()
        skipped += () if any(plan.definition.window for plan in plans) else ("fyke.views.lateness",)
    load_entries(progress or (lambda line: None), skipped)


class Engine:
    """Applies events to a graph, and reports how each changes the results of standing queries.

    >>> engine = Engine()
    >>> engine.register("mutual", "MATCH (a)-->(b)-->(a) WHERE a.id = 'x' RETURN b")
    >>> engine.apply([{"src": "x", "dst": "y"}, {"src": "y", "dst": "x"}])
    [Change(query='mutual', seq=2, diff=1, row={'b': 'y'})]

    An engine, with its registrations and readers, is for one thread at a time.
    A query is suspended if one step touches more than `max_step_rows` of its rows, or takes
    more than `max_step_seconds`, or more than `max_step_work` units of work, of which a
    second does some tens of millions. It is refused or suspended if it needs more than
    `max_query_bytes`, or its paths more than `max_path_marks`.
    Queries are maintained on up to `threads` threads, which changes no result.
    """

    def __init__(
        self,
        *,
        max_step_rows: int | None = None,
        max_step_work: int | None = None,
        max_step_seconds: float | None = None,
        max_query_bytes: int | None = None,
        max_path_marks: int = limits.MAX_PATH_MARKS,
        threads: int = 1,
    ) -> None:
        self._graph, self._runtime = Graph(), Runtime(WorkerPool(threads))
        self._queries = Scheduler(self._graph, self._runtime.workers)
        self._warner = Warner()
        self._budget = Budget(
            max_step_rows, max_step_work, max_step_seconds, max_query_bytes, max_path_marks
        )

    @property
    def budget(self) -> Budget:
        """What each query may cost. A new one holds for the standing queries too."""
        return self._budget

    @budget.setter
    def budget(self, budget: Budget) -> None:
        self._budget = budget
        self._queries.set_budget(budget)

    def trace(self, tracer: Callable[[list[str]], None] | None) -> None:
        """Match on one thread, and tell `tracer` the names of the queries that go next, or none."""
        self._queries.tracer = tracer

    def give_up_after(self, seconds: float) -> None:
        """From then on, steps, builds and counts raise `InterruptedError`, even in their middle."""
        self._runtime.workers.deadline = time.monotonic() + seconds

    def save(self) -> snapshots.GraphReader:
        """Begin to read the graph as bytes, in parts between which events may be applied."""
        return snapshots.GraphReader(self._graph)

    def restore(self, parts: Iterable[bytes], *, threads: int | None = None) -> None:
        """Start again from what `save` gave: its graph, `seq`, clock and retention, and no query.

        Raises `SnapshotError`, and changes nothing, if the parts cannot be read.
        """
        workers, problems = self._runtime.workers, self.problems
        self._graph = snapshots.restore(parts, WorkerPool(threads) if threads else workers)
        self._graph.report_to(problems)
        self._runtime = Runtime(workers)
        self._queries = Scheduler(self._graph, self._runtime.workers)

    def graph_bytes(self) -> int:
        """The memory that the graph has in use."""
        return self._graph.bytes_in_use()

    def graph_room(self) -> int:
        """The largest batch, in bytes, that the graph's 32-bit positions still have room for."""
        return self._graph.room()

    @property
    def seq(self) -> int:
        """The number of the latest step."""
        return self._graph.store.seq

    @property
    def clock(self) -> int | None:
        """The largest `ts` so far, but that no event moves it past the moment it was accepted."""
        return self._graph.clock

    @property
    def problems(self) -> Problems:
        """The graph's problems. A query's own are in its description."""
        return self._graph.problems

    def query_problems(self) -> dict[str, list[Problem]]:
        """Those of each query that has any."""
        return self._queries.problems()

    def all_problems(self) -> list[Problem]:
        """The graph's, and then each query's."""
        return [*self.problems.current(), *chain.from_iterable(self.query_problems().values())]

    def forget_past_problems(self) -> None:
        """Clear those of how events arrived, after a replay of events that arrived long ago.

        A failed evaluation stays, since what caused it may well be in the graph still.
        """
        self.problems.forget_reports()
        for name in self.query_problems():
            self._queries[name].diagnosis.problems.forget_reports(ProblemCode.FAILED_EVALUATIONS)

    def _warn(self, name: str | None = None) -> None:
        """Of the new problems of the graph, and of one query or all, at the caller's caller."""
        news = self._warner.news(None, self.problems.current())
        own = self.query_problems() if name is None else {name: self._queries.problems_of(name)}
        for query, problems in own.items():
            news += self._warner.news(query, problems)
        warn_of(news, stacklevel=3)

    def statistics(self) -> Statistics:
        return self._graph.statistics()

    def apply(self, events: Iterable[Event] | Event | EventBatch) -> list[Change]:
        """Apply events, one step each, and return every query's net changes in order of `seq`.

        Raises `EventError`, and applies nothing, if any event is invalid.
        """
        if not isinstance(events, EventBatch):
            events = EventBatch.from_objects([events] if isinstance(events, _ONE) else events)
        changes = changes_of(self.advance(events))
        if self._warner.is_due(len(events), len(self._queries)):
            self._warn()
        return changes

    def advance(self, batch: EventBatch) -> list[ChangeBlock]:
        """As `apply`, but leave the changes as JSON text, and warn of no problem."""
        return self._run(batch, LIST)

    def tally(self, batch: EventBatch) -> dict[str, Tally]:
        """As `apply`, but only count each query's changes, which is far faster if they are many."""
        queries = self._queries
        before = {name: queries.figures(name) for name in queries}
        self._run(batch, COUNT)
        return {name: queries.figures(name).tally_since(before[name]) for name in queries}

    def count_too_old(self, batch: EventBatch, clock: int | None) -> tuple[int, int | None]:
        """How many of a batch's edges would come past the retention, and the clock after it.

        `clock` is the one before it, so that several batches can be counted before any is applied.
        """
        return self._graph.count_too_old(batch, clock)

    def overlap(self, batch: EventBatch, through: int) -> Overlap:
        """Compare a batch's inserts with the graph, less the files' rows after step `through`."""
        return self._graph.overlap(batch, through)

    def _run(self, batch: EventBatch, wanted: int) -> list[ChangeBlock]:
        self._runtime.workers.check()
        self._graph.check_room(batch)
        blocks, count = [], len(batch)
        with closing(Unreturned(self._queries, self._graph)) as unreturned:
            for first in range(0, count, limits.STEPS_PER_SLICE):
                stop = min(first + limits.STEPS_PER_SLICE, count)
                blocks += self._take_steps(
                    wanted, unreturned, self._graph.apply, batch, first, stop
                )
        return blocks

    def _take_steps(
        self, wanted: int, unreturned: Unreturned, apply: Callable[..., None], *arguments: object
    ) -> list[ChangeBlock]:
        graph, queries = self._graph, self._queries
        try:
            start, router = graph.stamp, queries.regroup()
            apply(*arguments)
            blocks = queries.advance(router.concerned(), start, wanted)
            blocks += unreturned.add(blocks, start)
            tasks = self._runtime.background_tasks
            for task in list(tasks) if tasks else ():
                task.work()
        except BaseException as error:
            # Some changes are lost with this call, so no query may go on as if it had none.
            queries.suspend_all(
                f"a step was cut short by {type(error).__name__}", unreturned.after_seq
            )
            raise
        graph.compact()
        return blocks

    @property
    def retention(self) -> dict[str, str]:
        """How long edges are kept, by type, where `*` is every other type."""
        return self._graph.retention.texts()

    def retain(self, retention: Retention) -> list[Change]:
        """Take a step after which edges are deleted once they are this old. None keeps them all.

        Raises `RetentionError` if that is no duration, or is shorter than a query's window.
        """
        return changes_of(self.advance_retention(retention))

    def check_retention(self, retention: Retention) -> Spans:
        """Raise what `retain` would, and change nothing."""
        spans = _spans_of(retention)
        for name in self._queries:
            query = self._queries[name]
            if query.reason is None and (fault := query.outlasts(spans)):
                raise RetentionError(f"the query {name!r} would lose edges: {fault}")
        return spans

    def count_past(self, retention: Retention, clock: int | None = None) -> int:
        """How many edges a retention would delete now, or with the clock at a later time.

        Raises `RetentionError` for no duration.
        """
        return self._graph.count_past(_spans_of(retention), clock)

    def advance_retention(self, retention: Retention) -> list[ChangeBlock]:
        """As `retain`, but leave the changes as JSON text."""
        spans = self.check_retention(retention)
        with closing(Unreturned(self._queries, self._graph)) as unreturned:
            return self._take_steps(LIST, unreturned, self._graph.retain, spans)

    def register(self, name: str, query: str, **fields: Any) -> None:
        """Start to maintain a query. `fields` are the other fields of a `Definition`.

        The same definition again changes nothing, unless the query is suspended: it then starts
        afresh. Raises `QueryError` if the query is refused or the name has another definition.
        """
        definition = Definition.of({"query": query, **fields})
        if name in self._queries:
            standing = self._queries[name]
            if not standing.definition.same_as(definition):
                raise QueryConflictError(
                    f"the query {name!r} has another definition; drop it first"
                )
            if standing.reason is None:
                return
        for message in self.maintain(name, definition):
            warnings.warn(message, QueryWarning, stacklevel=2)
        self._warner.hasten()
        self._warn(name)

    def maintain(self, name: str, definition: Definition) -> list[str]:
        """As `register`, but in place of any query of that name, and return the warnings."""
        if twin := self._queries.running(definition):
            self._queries.put(name, twin, Figures())
        else:
            self.install(name, self.prepare(definition))
        return self._warnings_of(name)

    def all_warnings(self) -> list[str]:
        """Each query's, as they stand after the events so far."""
        return [each for name in self._queries for each in self._warnings_of(name)]

    def _warnings_of(self, name: str) -> list[str]:
        return [f"the query {name!r}: {each}" for each in self._queries[name].warnings()]

    def prepare(
        self, definition: Definition | QueryPlan, *, once: bool = False, share: Share | None = None
    ) -> Registration:
        """Begin a registration that is built in slices, between which events may be applied.

        With `once` it builds only what its `reader` needs, and cannot be installed. With a
        `share` its memory comes out of that pool. The engine closes the share if it is installed.
        """
        plan = _plan_of(definition)
        if self._budget.seconds is not None:  # Compiling must not count against it.
            warm_up(definitions=[plan])
        query = Query(plan, self._graph, self._budget, self._runtime, once=once, share=share)
        return Registration(query)

    def match(self, query: str, **fields: Any) -> list[Row]:
        """A query's rows now, without registering it."""
        definition = Definition.of({"query": query, **fields})
        rows = _all_rows(reader := self.prepare(definition, once=True).reader())
        warn_of(reader.problems, stacklevel=2)
        return rows

    def centred_subgraphs(self, definition: Definition) -> tuple[CentredSubgraphs, list[Problem]]:
        """A strong simulation's subgraphs now, each with its balls' centres, and its problems."""
        if definition.semantics != "strong_simulation":
            raise QueryError(f"only strong_simulation has balls, not {definition.semantics}")
        query = self.prepare(definition).finish()
        assert isinstance(query.matcher, SimulationMatcher)
        query.examine()
        return query.matcher.centred_subgraphs(), query.problems(None)

    def install(self, name: str, registration: Registration) -> None:
        """Make a registration live as of the latest step, in place of any query of that name."""
        query = registration.finish()
        self._queries.put(name, query, query.figures()._replace(added=0, removed=0))

    def set_params(self, name: str, params: Mapping[str, Any]) -> list[Change]:
        """Take a step that gives some of a query's parameters new values. Return its changes."""
        registration = self.prepare(self._queries[name].definition.with_params(params))
        changes = changes_of(self.amendment(name, registration)())
        self._warn(name)
        return changes

    def amendment(self, name: str, registration: Registration) -> Callable[[], list[ChangeBlock]]:
        """Work out how a registration's rows differ from a query's, which may still be refused.

        Call the result before anything else, to take the step that puts the one in the other's
        place. It returns that difference.
        """
        old, new = self._queries[name], registration.finish()
        new.write_difference(old)

        def take_step() -> list[ChangeBlock]:
            self._graph.take_empty_step()
            gained = new.figures()._replace(late_edges=0)
            self._queries.put(name, new, self._queries.figures(name).plus(gained))
            return new.writer.take_changes([name], None)

        return take_step

    def drop(self, name: str) -> None:
        self._queries.remove(name)
        self._warner.forget(name)

    def queries(self) -> list[str]:
        return list(self._queries)

    def describe(self, name: str) -> QueryInfo:
        return self._queries.describe(name)

    def check_running(self) -> None:
        """Raise `QuerySuspendedError` if any query is suspended."""
        for name in self._queries:
            if reason := self._queries[name].reason:
                raise QuerySuspendedError(f"the query {name!r} is suspended: {reason}")

    def figures(self, name: str) -> Figures:
        """What a query has counted, which is quicker to get than all that `describe` says."""
        return self._queries.figures(name)

    def set_figures(self, name: str, figures: Figures) -> None:
        """Have a query count on from these."""
        self._queries.set_figures(name, figures)

    def explain(self, definition: Definition | QueryPlan) -> dict[str, Any]:
        """How a query would be maintained. Raises `QueryError` if it would be refused."""
        return Query(_plan_of(definition), self._graph, self._budget).explain()

    def results(self, name: str) -> list[Row]:
        """A query's current rows. A row that occurs twice is there twice."""
        rows = _all_rows(self.reader(name))
        self._warn(name)
        return rows

    def reader(self, name: str) -> RowReader:
        """Begin to read a query's current rows in slices, between which events may be applied."""
        return RowReader(self._queries[name], Pin(self._graph))

    def reader_bytes(self, name: str) -> int:
        """The most that an open `reader` holds as a copy, should the query move on."""
        return self._queries[name].body.listing_bytes()

    def witness(self, name: str, row: Mapping[str, Any]) -> Witness:
        """The nodes and edges that make a current row true. Raises `UnknownRowError`."""
        search = self.witness_search(name, row)
        while (witness := search.work()) is None:
            pass
        return witness

    def witness_search(
        self, name: str, row: Mapping[str, Any], share: Share | None = None
    ) -> WitnessSearch:
        """Begin to find a witness in slices, between which events may be applied."""
        query = self._queries[name]
        if self._budget.seconds is not None:
            warm_up(definitions=[query.plan], witnesses=True)
        return WitnessSearch(query, row, share)

    def count(self, name: str) -> int:
        """How many rows a query has, without making them."""
        return self._queries[name].count()


def _spans_of(retention: Retention) -> Spans:
    try:
        return Spans.parse(retention)
    except ValueError as error:
        raise RetentionError(str(error)) from None


def _plan_of(definition: Definition | QueryPlan) -> QueryPlan:
    return plan_query(definition) if isinstance(definition, Definition) else definition


def _all_rows(reader: RowReader) -> list[Row]:
    rows: list[Row] = []
    with reader:
        while not reader.done:
            rows += reader.read(limits.MATCHES_PER_SLICE).values()
    return rows
