"""One query's life: built from a pinned graph, kept up with the log, and read."""

import time
from collections import Counter
from dataclasses import dataclass
from types import TracebackType
from typing import Any, Literal, NamedTuple, Self

from fyke import limits
from fyke.definition import Definition
from fyke.errors import QueryError, QueryLimitError, QuerySuspendedError
from fyke.language import Plan
from fyke.language.paths import Hop, text_of
from fyke.matchers import Context, Listing, Matcher, matcher_for
from fyke.native.machine import INT_MAX
from fyke.rows import RowWriter, TextBlock
from fyke.store import Graph, Pin, Vocabulary
from fyke.views.matches import COUNT, IGNORE, LIST, Matches


class Tally(NamedTuple):
    """How many rows some steps added, and how many they removed."""

    positive: int
    negative: int

    def since(self, earlier: "Tally") -> "Tally":
        positive, negative = self.positive - earlier.positive, self.negative - earlier.negative
        return Tally(_exact(positive), _exact(negative))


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


def _exact(count: int) -> int:
    if count >= INT_MAX:
        raise QueryError("the number of matches does not fit in a 64-bit integer")
    return count


class Query:
    """A plan with its matcher and its projection."""

    def __init__(self, plan: Plan, graph: Graph, budget: Budget, *, once: bool = False) -> None:
        self._budget = budget
        self.plan, self.definition, self.graph = plan, plan.definition, graph
        self.vocabulary = Vocabulary(graph)
        self.writer = RowWriter(plan.columns, plan.match, graph.store, self.vocabulary, budget.rows)
        context = Context(graph.store, self.vocabulary, budget.marks, once)
        self._matcher: Matcher | None = matcher_for(plan, context)
        self._matches = Matches()
        self._counted = Tally(0, 0)
        self.topics = self._matcher.topics
        self.reason: str | None = None
        self.seconds = 0.0

    @property
    def matcher(self) -> Matcher:
        if self._matcher is None:
            raise QuerySuspendedError(f"the query is suspended: {self.reason}")
        return self._matcher

    def suspend(self, reason: str) -> None:
        self._matcher, self.topics, self.reason = None, 0, reason

    def build(self, stamp: int) -> bool:
        """Do a slice of the first build, and say whether it is complete."""
        began = time.perf_counter()
        self._matches.make_room()
        built = self.matcher.build(stamp, self._matches)
        self.seconds += time.perf_counter() - began
        return built

    def advance(self, start: int, wanted: int) -> None:
        """Walk the log from a stamp to its end. The rows that this takes are left in `writer`."""
        began, matcher, matches = time.perf_counter(), self.matcher, self._matches
        matches.wanted, stop, done, listed = wanted, self.graph.stamp, False, False
        matcher.start(start)
        spent: Counter[int] = Counter()
        try:
            while not done:
                matches.make_room()
                done = matcher.advance(stop, matches)
                listed = listed or bool(matches.found)
                if listed:
                    self.writer.write(matches, last=done)
                if not done and self._budget.work is not None and wanted != IGNORE:
                    self._charge(spent, self._budget.work)
        except QueryLimitError as error:
            self.writer.end_before(self._step_at_hand())
            self.suspend(str(error))
        if wanted == COUNT:
            self.writer.discard()
            positive, negative = self._counted
            self._counted = Tally(positive + matches.positive, negative + matches.negative)
            matches.positive = matches.negative = 0
        self.seconds += time.perf_counter() - began

    def _step_at_hand(self) -> int:
        stamp = min(max(self.matcher.next_change(), 1), self.graph.stamp)
        return self.graph.store.changes[stamp - 1].seq

    def _charge(self, spent: Counter[int], most: int) -> None:
        """Count a slice of work against the step that it ended in."""
        seq = self._step_at_hand()
        # A step's first slice is free, since most of it may have gone on the steps before.
        spent[seq] += limits.WORK_PER_SLICE - self._matches.work_left if seq in spent else 0
        if spent[seq] > most:
            raise QueryLimitError(f"step {seq} takes more than {most:,} units of search")

    @property
    def totals(self) -> Tally:
        """The rows added and removed since the registration."""
        added, removed = self.writer.totals
        return Tally(added + self._counted.positive, removed + self._counted.negative)

    def count(self) -> int:
        listing, matches, done = self.matcher.listing(), Matches(wanted=COUNT), False
        while not done:
            matches.make_room()
            done = listing.read(self.graph.stamp, matches)
        return _exact(matches.positive)

    def describe(self, name: str) -> QueryInfo:
        memory_bytes = self._matcher.memory_bytes() if self._matcher else 0
        return QueryInfo(
            name,
            self.definition,
            list(self.plan.columns),
            "running" if self.reason is None else "suspended",
            self.reason,
            *self.totals,
            memory_bytes + self.writer.memory_bytes(),
            self.seconds,
        )

    def explain(self) -> dict[str, Any]:
        nodes, columns = self.plan.nodes, list(self.plan.columns)
        if procedure := self.plan.procedure:
            return {
                **self.matcher.explain(),
                "options": procedure.model_dump(mode="json"),
                "columns": columns,
            }
        described = [
            {
                "variable": variable.name,
                "labels": ["|".join(names) for names in variable.labels],
                "conditions": [condition.place.text for condition in variable.conditions],
            }
            for variable in [*nodes, *self.plan.edges]
        ]
        edges = [
            {
                "variable": edge.name,
                "src": nodes[edge.src].name,
                "dst": nodes[edge.dst].name,
                "directed": edge.directed,
                "types": [name for names in edge.labels for name in names],
                "conditions": description["conditions"],
            }
            | ({} if isinstance(edge.walk, Hop) else {"path": text_of(edge.walk)})
            for edge, description in zip(self.plan.edges, described[len(nodes) :], strict=True)
        ]
        return {
            "semantics": self.plan.semantics,
            **self.matcher.explain(),
            "nodes": described[: len(nodes)],
            "edges": edges,
            "columns": columns,
        }


class RowReader:
    """A query's rows as of step `seq`, a slice at a time, while the engine moves on.

    The store keeps every later change until the reader is closed.
    """

    def __init__(self, query: Query, pin: Pin) -> None:
        self.seq, self.done = pin.seq, False
        self._pin, self._matches = pin, Matches(wanted=LIST)
        self._vocabulary = query.vocabulary  # The listing needs it, should the query be dropped.
        self._writer = RowWriter(
            query.plan.columns, query.plan.match, query.graph.store, query.vocabulary
        )
        self._listing: Listing | None = query.matcher.listing()

    def read(self, max_rows: int) -> TextBlock:
        """Up to this many more rows. There may be none even though the reader is not `done`."""
        if self._listing is not None:
            self._matches.make_room(max_rows)
            finished = self._listing.read(self._pin.stamp, self._matches)
            self._writer.write(self._matches, last=True)
            if finished:
                self.close()
        return self._writer.take_rows()

    def close(self) -> None:
        self._listing, self.done = None, True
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
