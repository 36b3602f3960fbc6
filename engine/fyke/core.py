"""The engine's core: one graph, its standing queries, and the operations that change them.

`Engine` wraps a `Core` for programs, and the service's state machine drives one directly.
The interface is cut for a host that serves many callers from one thread:

- Input is already checked: an `EventBatch`, or a `Definition` or its plan.
- Changes come back as blocks of JSON text, and no call issues a Python warning.
- Long work (a registration, a reader, a witness search, a snapshot) is returned as an object
  that the host advances a slice at a time, between batches.
- `graph` and `queries` are views that only answer questions. Every change is a method of `Core`.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, Protocol

from fyke import limits
from fyke.definition import Definition
from fyke.errors import RetentionError
from fyke.events import EventBatch
from fyke.language import QueryPlan, plan_query
from fyke.language.plan.subplans import subplans_of
from fyke.matchers import Runtime, unused_packages
from fyke.native import load_entries
from fyke.problems import Problem, ProblemCode, Problems
from fyke.rows import ChangeBlock
from fyke.runtime.metering import Budget
from fyke.runtime.pool import Share
from fyke.runtime.query import Figures, Query, QueryInfo, RowReader
from fyke.runtime.registration import Registration
from fyke.runtime.scheduler import PendingChanges, Scheduler
from fyke.runtime.workers import WorkerPool
from fyke.spans import Spans
from fyke.store import Graph, Pin, Statistics, snapshots
from fyke.store.previews import Overlap
from fyke.views.matches import LIST
from fyke.witness import WitnessSearch


def warm_up(
    progress: Callable[[str], None] | None = None,
    definitions: Iterable[Definition | QueryPlan] | None = None,
    *,
    witnesses: bool = False,
    saving: bool = False,
) -> None:
    """Load the kernels now rather than on first use. Any thread may call this.

    With `definitions`, load only the kernels that maintain those queries. `witnesses` then adds
    the kernels that find witnesses, and `saving` adds those that save and restore a graph.
    `progress` gets a line of text for each kernel that must be compiled.
    """
    skipped: tuple[str, ...] = ()
    if definitions is not None:
        plans = [*map(_plan_of, definitions)]
        skipped = unused_packages(source.plan for plan in plans for source in plan.sources)
        skipped += () if witnesses else ("fyke.witness",)
        skipped += () if saving else ("fyke.store.snapshots",)
        are_direct = all(plan.direct and not subplans_of(plan) for plan in plans)
        skipped += ("fyke.flow",) if are_direct and not witnesses else ()
        skipped += () if any(plan.definition.window for plan in plans) else ("fyke.views.lateness",)
    load_entries(progress or (lambda line: None), skipped)


class GraphView(Protocol):
    """The graph's size, and previews of what a batch or a retention would do. See `Graph`."""

    def statistics(self) -> Statistics: ...
    def bytes_in_use(self) -> int: ...
    def room(self) -> int: ...
    def count_too_old(self, batch: EventBatch, clock: int | None) -> tuple[int, int | None]: ...
    def count_past(self, retention: Spans, clock: int | None = None) -> int: ...
    def overlap(self, batch: EventBatch, through: int) -> Overlap: ...


class QueriesView(Protocol):
    """The names of the standing queries, and the state of each query. See `Scheduler`."""

    def __iter__(self) -> Iterator[str]: ...
    def __len__(self) -> int: ...
    def describe(self, name: str) -> QueryInfo: ...
    def figures(self, name: str) -> Figures: ...
    def explain(self, name: str) -> dict[str, Any]: ...
    def count(self, name: str) -> int: ...
    def warnings(self, name: str) -> list[str]: ...
    def problems(self) -> dict[str, list[Problem]]: ...
    def problems_of(self, name: str) -> list[Problem]: ...
    def check_running(self) -> None: ...


class Core:
    """A graph and its queries, for one thread at a time. It matches on up to `threads` threads."""

    def __init__(self, budget: Budget, threads: int = 1) -> None:
        self._budget = budget
        self._start(Graph(), WorkerPool(threads))

    def _start(self, graph: Graph, workers: WorkerPool) -> None:
        self._graph, self._runtime = graph, Runtime(workers)
        self._queries = Scheduler(graph, workers)
        self.graph: GraphView = graph
        self.queries: QueriesView = self._queries

    @property
    def seq(self) -> int:
        return self._graph.store.seq

    @property
    def clock(self) -> int | None:
        return self._graph.clock

    @property
    def retention(self) -> dict[str, str]:
        return self._graph.retention.texts()

    @property
    def problems(self) -> Problems:
        """The graph's own problems. `queries` has those of the queries."""
        return self._graph.problems

    # Steps

    def advance(self, batch: EventBatch, wanted: int = LIST) -> list[ChangeBlock]:
        """Apply each event as one step, and return the changes. `COUNT` only adds to `figures`."""
        graph = self._graph
        self._runtime.workers.check()
        graph.check_room(batch)
        blocks, count = [], len(batch)
        with closing(PendingChanges(self._queries, graph)) as pending:
            for first in range(0, count, limits.STEPS_PER_SLICE):
                stop = min(first + limits.STEPS_PER_SLICE, count)
                blocks += self._take_steps(wanted, pending, graph.apply, batch, first, stop)
        return blocks

    def retain(self, retention: Spans) -> list[ChangeBlock]:
        """Take a step that sets the retention. Raises `RetentionError` if a window is longer."""
        for name in self._queries:
            query = self._queries[name]
            if query.reason is None and (fault := query.outlasts(retention)):
                raise RetentionError(f"the query {name!r} would lose edges: {fault}")
        with closing(PendingChanges(self._queries, self._graph)) as pending:
            return self._take_steps(LIST, pending, self._graph.retain, retention)

    def _take_steps(
        self, wanted: int, pending: PendingChanges, apply: Callable[..., None], *arguments: object
    ) -> list[ChangeBlock]:
        """Apply one slice of steps to the store, and bring the queries up to date with it."""
        graph, queries = self._graph, self._queries
        try:
            start, router = graph.stamp, queries.regroup()
            apply(*arguments)
            blocks = queries.advance(router.concerned(), start, wanted)
            blocks += pending.add(blocks, start)
            tasks = self._runtime.background_tasks
            for task in list(tasks) if tasks else ():
                task.work()
        except BaseException as error:
            # The caller will never get this call's changes, so no query's stream is whole.
            reason = f"a step was cut short by {type(error).__name__}"
            queries.suspend_all(reason, pending.after_seq)
            raise
        graph.compact()
        return blocks

    def amendment(self, name: str, registration: Registration) -> Callable[[], list[ChangeBlock]]:
        """Compare a registration's rows with a query's. Only this part can exceed a limit.

        The returned function takes the step that replaces the query, and returns the difference.
        Call it before any other step, or not at all.
        """
        old, new = self._queries[name], registration.finish()
        new.write_difference(old)

        def take_step() -> list[ChangeBlock]:
            self._graph.take_empty_step()
            gained = new.figures()._replace(late_edges=0)
            self._queries.put(name, new, self._queries.figures(name).plus(gained))
            return new.writer.take_changes([name], None)

        return take_step

    # Registering

    def prepare(
        self, definition: Definition | QueryPlan, *, once: bool = False, share: Share | None = None
    ) -> Registration:
        """Begin to build a query from the graph as it is now.

        With `once`, the registration builds only what its `reader` needs, and cannot be installed.
        With a `share`, the query's memory comes out of that share's pool. Once the query is
        installed, closing the share is the core's job.
        """
        plan = _plan_of(definition)
        if self._budget.seconds is not None:  # Compiling must not count against the budget.
            warm_up(definitions=[plan])
        query = Query(plan, self._graph, self._budget, self._runtime, once=once, share=share)
        return Registration(query)

    def install(
        self, name: str, built: Registration | Definition, figures: Figures | None = None
    ) -> None:
        """Start to maintain a query as of the latest step, in place of any query of that name.

        A bare definition is built now, unless a running query has the same one and can be shared.
        The name's running totals continue from `figures`, if those are given.
        """
        if isinstance(built, Definition):
            if twin := self._queries.running(built):
                self._queries.put(name, twin, figures or Figures())
                return
            built = self.prepare(built)
        query = built.finish()
        self._queries.put(name, query, figures or query.figures()._replace(added=0, removed=0))

    def drop(self, name: str) -> None:
        self._queries.remove(name)

    def explain(self, definition: Definition | QueryPlan) -> dict[str, Any]:
        return Query(_plan_of(definition), self._graph, self._budget).explain(with_costs=False)

    # Reading in slices

    def reader(self, name: str) -> RowReader:
        return RowReader(self._queries[name], Pin(self._graph))

    def witness_search(
        self, name: str, row: Mapping[str, Any], share: Share | None = None
    ) -> WitnessSearch:
        query = self._queries[name]
        if self._budget.seconds is not None:
            warm_up(definitions=[query.plan], witnesses=True)
        return WitnessSearch(query, row, share)

    def save(self) -> snapshots.GraphReader:
        return snapshots.GraphReader(self._graph)

    # Recovery and limits

    def restore(self, parts: Iterable[bytes], *, threads: int | None = None) -> None:
        """Replace the graph with one that `save` wrote, and drop every query.

        `threads` overrides the number of threads, for the loading only.
        """
        workers = self._runtime.workers
        graph = snapshots.restore(parts, WorkerPool(threads) if threads else workers)
        graph.report_to(self.problems)
        self._start(graph, workers)

    def forget_past_problems(self) -> None:
        """Clear the problems about how events arrived, after a replay of events from long ago.

        A failed evaluation stays, since the value that caused it may still be in the graph.
        """
        self.problems.forget_reports()
        for name in self._queries.problems():
            self._queries[name].diagnosis.problems.forget_reports(ProblemCode.FAILED_EVALUATIONS)

    def trace(self, tracer: Callable[[list[str]], None] | None) -> None:
        """Call `tracer` with the names of the queries about to run, and with [] after the last.

        Queries then run one at a time, so a host can tell which one was running if it crashes.
        """
        self._queries.tracer = tracer

    @property
    def budget(self) -> Budget:
        """What each query may cost. A new budget applies to the standing queries too."""
        return self._budget

    @budget.setter
    def budget(self, budget: Budget) -> None:
        self._budget = budget
        self._queries.set_budget(budget)

    def give_up_after(self, seconds: float) -> None:
        self._runtime.workers.deadline = time.monotonic() + seconds


def _plan_of(definition: Definition | QueryPlan) -> QueryPlan:
    return plan_query(definition) if isinstance(definition, Definition) else definition
