"""One query's life: built from a pinned graph, kept up with the log, and read."""

import operator
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any, Literal, NamedTuple, Self

from fyke import limits, spans
from fyke.definition import Definition
from fyke.errors import QueryError, QueryLimitError, QuerySuspendedError
from fyke.explaining import explain
from fyke.flow import Body, body_for
from fyke.language import QueryPlan, warnings
from fyke.matchers import Context, Matcher, Workshop
from fyke.native.machine import INT_MAX
from fyke.rows import ChangeBlock, TextBlock
from fyke.spans import EVERY_TYPE, Spans
from fyke.store import Graph, Pin, Vocabulary
from fyke.store.model import AS_KEY, AS_LABEL, AS_TYPE
from fyke.views.lateness import Lateness
from fyke.views.matches import COUNT, IGNORE


class Tally(NamedTuple):
    """How many rows some steps added, and how many they removed."""

    positive: int
    negative: int


class Figures(NamedTuple):
    """What a query has counted since its registration."""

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


class Budget(NamedTuple):
    """What a query may cost: matches touched and units of search in one step, and marks kept."""

    rows: int | None = None
    work: int | None = None
    marks: int = limits.MAX_PATH_MARKS


@dataclass(frozen=True)
class QueryInfo:
    name: str
    definition: Definition
    columns: list[str]
    status: Literal["running", "suspended"]
    reason: str | None
    added: int
    removed: int
    memory_bytes: int
    seconds: float
    late_edges: int = 0  # Those that were already outside the window when they came.
    failed_evaluations: int = 0  # Such as divisions by zero, each of which gave null.
    warnings: list[str] = field(default_factory=list)


def _exact(count: int) -> int:
    if count >= INT_MAX:
        raise QueryError("the number of matches does not fit in a 64-bit integer")
    return count


class Query:
    """A plan, and what runs it until it is suspended."""

    def __init__(
        self,
        plan: QueryPlan,
        graph: Graph,
        budget: Budget,
        workshop: Workshop | None = None,
        *,
        once: bool = False,
    ) -> None:
        self.budget = budget
        self.plan, self.definition, self.graph = plan, plan.definition, graph
        self.vocabulary = Vocabulary(graph, Spans.parse(plan.definition.window))
        if fault := self.outlasts(graph.retention):
            raise QueryError(fault)
        self.context = Context(graph, workshop or Workshop(), self.vocabulary, budget.marks, once)
        self._body: Body | None = body_for(plan, self.context, budget.rows, budget.work)
        self.writer, self.topics = self._body.writer, 0
        for driver in self._body.drivers:
            self.topics |= driver.matcher.topics
        self._lateness: Lateness | None = None
        self.once = once
        self.reason: str | None = None
        self.names: list[str] = []  # All that it is registered under.
        # The types that can concern it. A ball follows edges that the pattern does not name.
        self.edge_types = (
            None if plan.definition.semantics == "strong_simulation" else plan.edge_types
        )
        self.seconds = self.latest_seconds = 0.0
        self._earlier = Figures()  # What a body or a family that it no longer has had counted.
        self._shared: Callable[[], Figures] | None = None
        self.dealt_added = self.dealt_removed = 0  # The rows that a family has written for it.

    @property
    def body(self) -> Body:
        if self._body is None:
            raise QuerySuspendedError(f"the query is suspended: {self.reason}")
        return self._body

    @property
    def matcher(self) -> Matcher:
        """The first of them, which for many queries is the only one."""
        return self.body.drivers[0].matcher

    def watch_window(self) -> None:
        """Have the store log what leaves the window from now on, and count what comes too late."""
        if self.vocabulary.window and not self.once:
            self._lateness = Lateness(self.plan.edge_types, self.graph.store, self.vocabulary)
            self.graph.watch(self.vocabulary, self.topics)

    def suspend(self, reason: str) -> None:
        self._earlier = self._earlier.plus(self._body_figures())
        self._body, self.topics, self.reason = None, 0, reason

    def share_in(self, figures: Callable[[], Figures] | None) -> None:
        """Count a family's figures as its own from now on, or with None no longer."""
        before = self.figures()
        self._shared = figures
        self._earlier = self._earlier.plus(before.minus(self.figures()))

    def build(self, stamp: int) -> bool:
        """Do a slice of the first build, and say whether it is complete."""
        began = time.perf_counter()
        built = self.body.build(stamp)
        self.seconds += time.perf_counter() - began
        return built

    def advance(self, start: int, wanted: int, touched: int = -1) -> None:
        """Walk the log from a stamp to its end. The rows that this takes are left in `writer`."""
        began, stop = time.perf_counter(), self.graph.stamp
        if self._lateness is not None:
            self._lateness.advance(start, stop)
        try:
            self.body.advance(start, stop, wanted, touched)
        except QueryLimitError as error:
            self.suspend(str(error))
        if wanted == COUNT:
            self.writer.discard()
        self.latest_seconds = time.perf_counter() - began
        self.seconds += self.latest_seconds

    def take_blocks(self) -> list[ChangeBlock]:
        return self.writer.take_changes(self.names, self.reason)

    def _body_figures(self) -> Figures:
        if (body := self._body) is None:
            return Figures()
        failures = body.failures() + sum(driver.matcher.failures() for driver in body.drivers)
        return Figures(*body.counted, failures=failures)

    def figures(self) -> Figures:
        added, removed = self.writer.totals
        own = Figures(added + self.dealt_added, removed + self.dealt_removed, self.seconds)
        if self._shared is not None:
            own = own.plus(self._shared())
        elif self._lateness is not None:
            own = own._replace(late_edges=self._lateness.count)
        return own.plus(self._earlier).plus(self._body_figures())

    def warnings(self) -> list[str]:
        """About names that the graph has never held, unless it has held none at all."""
        uses = {warnings.LABEL: AS_LABEL, warnings.TYPE: AS_TYPE, warnings.PROPERTY: AS_KEY}
        if not self.graph.names_used(sum(uses.values())):
            return []
        return warnings.unknown_names(
            self.plan, lambda kind: self.graph.names_used(uses[kind]) or []
        )

    def outlasts(self, retention: Spans) -> str | None:
        """Why the window would want edges that this retention deletes, if it would."""
        window, types = self.vocabulary.window, self.plan.edge_types
        for kind in {*window.by_type, *retention.by_type, EVERY_TYPE} if types is None else types:
            if window.of(kind) > retention.of(kind) > 0:
                which = "" if kind == EVERY_TYPE else f" for {kind}"
                return (
                    f"the window of {spans.text_of(window.of(kind))}{which} is longer than "
                    f"the retention of {spans.text_of(retention.of(kind))}"
                )
        return None

    def write_difference(self, old: "Query") -> None:
        """Write how its rows differ from another query's, as the next step."""
        store = self.graph.store
        self.writer.write_difference(store.seq + 1, store.clock, old._all_rows(), self._all_rows())

    def _all_rows(self) -> Iterator[TextBlock]:
        most, count = (self.budget.rows or INT_MAX) * limits.STEPS_COMPARED, 0
        with RowReader(self, Pin(self.graph)) as reader:
            while not reader.done:
                yield (block := reader.read(limits.MATCHES_PER_SLICE))
                if (count := count + len(block)) > most:
                    raise QueryLimitError(f"the query has more than {most:,} rows to compare")

    def count(self) -> int:
        return _exact(self.body.count(self.graph.stamp))

    def describe(self, name: str, figures: Figures) -> QueryInfo:
        parts = [self._body, *(each.matcher for each in self._body.drivers)] if self._body else []
        return QueryInfo(
            name,
            self.definition,
            self.plan.columns,
            "running" if self.reason is None else "suspended",
            self.reason,
            figures.added,
            figures.removed,
            self.writer.memory_bytes() + sum(part.memory_bytes() for part in parts),
            figures.seconds,
            figures.late_edges,
            figures.failures,
            self.warnings(),
        )

    def explain(self) -> dict[str, Any]:
        return explain(self.plan, [driver.matcher for driver in self.body.drivers])


class RowReader:
    """A query's rows as of step `seq`, a slice at a time, while the engine moves on.

    The store keeps every later change until the reader is closed.
    """

    def __init__(self, query: Query, pin: Pin) -> None:
        self.seq, self.done = pin.seq, False
        self._pin, self._listing = pin, query.body.listing()
        self._vocabulary = query.vocabulary  # The listing needs it, should the query be dropped.
        self._writer = self._listing.writer

    def read(self, max_rows: int) -> TextBlock:
        """Up to this many more rows. There may be none even though the reader is not `done`."""
        if not self.done and self._listing.read(
            self._pin.stamp, min(max_rows, limits.MATCHES_PER_SLICE)
        ):
            self.close()
        return self._writer.take_rows()

    def close(self) -> None:
        if not self.done:
            del self._listing
        self.done = True
        self._pin.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.close()


class Registration:
    """A query that is being built from the graph as it was when this began."""

    def __init__(self, query: Query) -> None:
        self._query, self._pin, self._built = query, Pin(query.graph), False
        query.watch_window()

    def work(self) -> bool:
        """Build for a few milliseconds, and say whether the query is ready."""
        self._built = self._built or self._query.build(self._pin.stamp)
        return self._built

    def reader(self) -> RowReader:
        """End in one reading of the rows as of the pinned step, not in a standing query."""
        while not self.work():
            pass
        return RowReader(self._query, self._pin)

    def finish(self) -> Query:
        """Catch up with the steps since the pinned one, and hand the query over."""
        try:
            while not self.work():
                pass
            if self._pin.is_held:
                self._query.advance(self._pin.stamp, IGNORE)
        finally:
            self.close()
        if self._query.reason is not None:
            raise QueryLimitError(self._query.reason)
        return self._query

    def close(self) -> None:
        self._pin.release()
