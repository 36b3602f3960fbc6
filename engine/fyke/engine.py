"""The engine: a graph, and the queries that stand on it."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from fyke import limits
from fyke.definition import Definition
from fyke.errors import QueryConflictError, QueryWarning, RetentionError, UnknownQueryError
from fyke.events import EventBatch
from fyke.language import plan_query
from fyke.matchers import unused_packages
from fyke.native import load_entries
from fyke.query import Budget, Query, QueryInfo, Registration, RowReader, Tally
from fyke.rows import Change, ChangeBlock, Row
from fyke.rows.blocks import changes_of
from fyke.spans import Spans
from fyke.store import Graph, Pin, Statistics
from fyke.views.matches import COUNT, LIST
from fyke.witness import Witness, WitnessSearch

Event = Mapping[str, Any]
Retention = str | Mapping[str, str] | None


def warm_up(
    progress: Callable[[str], None] | None = None,
    definitions: Iterable[Definition] | None = None,
    *,
    witnesses: bool = False,
) -> None:
    """Load the kernels now, not on first use: all of them, or those for some definitions.

    Those leave out what only `witnesses` need. `progress` hears of each that must be compiled.
    Any thread may call this.
    """
    skipped: tuple[str, ...] = ()
    if definitions is not None:
        plans = [*map(plan_query, definitions)]
        skipped = unused_packages(source.plan for plan in plans for source in plan.sources)
        skipped += () if witnesses else ("fyke.witness",)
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
    A query is suspended if one step touches more than `max_step_rows` of its matches, or takes
    more than `max_step_work` units of its search, of which a second does some tens of millions.
    A path query is refused or suspended if it needs more than `max_path_marks`.
    """

    def __init__(
        self,
        *,
        max_step_rows: int | None = None,
        max_step_work: int | None = None,
        max_path_marks: int = limits.MAX_PATH_MARKS,
    ) -> None:
        self._graph = Graph()
        self._queries: dict[str, Query] = {}
        self._budget = Budget(max_step_rows, max_step_work, max_path_marks)

    @property
    def seq(self) -> int:
        """The number of the latest step."""
        return self._graph.store.seq

    @property
    def clock(self) -> int | None:
        """The largest `ts` so far."""
        return self._graph.clock

    def statistics(self) -> Statistics:
        return self._graph.statistics()

    def apply(self, events: Iterable[Event] | Event | EventBatch) -> list[Change]:
        """Apply events, one step each, and return every query's net changes in order of `seq`.

        Raises `EventError`, and applies nothing, if any event is invalid.
        """
        if not isinstance(events, EventBatch):
            events = EventBatch.from_objects([events] if isinstance(events, Mapping) else events)
        return changes_of(self.advance(events))

    def advance(self, batch: EventBatch) -> list[ChangeBlock]:
        """As `apply`, but leave the changes as JSON text."""
        return _blocks(self._run(batch, LIST))

    def tally(self, batch: EventBatch) -> dict[str, Tally]:
        """As `apply`, but only count each query's changes, which is far faster if they are many."""
        before = {name: query.totals for name, query in self._queries.items()}
        for _ in self._run(batch, COUNT):
            pass
        return {name: query.totals.since(before[name]) for name, query in self._queries.items()}

    def _run(self, batch: EventBatch, wanted: int) -> Iterator[tuple[str, Query]]:
        """Apply a batch slice by slice, and yield each query as it gets through a slice."""
        for first in range(0, len(batch), limits.STEPS_PER_SLICE):
            stop = min(first + limits.STEPS_PER_SLICE, len(batch))
            yield from self._take_steps(wanted, self._graph.apply, batch, first, stop)

    def _take_steps(
        self, wanted: int, apply: Callable[..., None], *arguments: object
    ) -> Iterator[tuple[str, Query]]:
        graph, start = self._graph, self._graph.stamp
        try:
            apply(*arguments)
            touched = graph.store.touched
            moved = [item for item in self._queries.items() if item[1].topics & touched]
            for _, query in moved:
                query.advance(start, wanted, touched)
        except BaseException as error:
            # Some changes are lost with this call, so no query may go on as if it had none.
            for query in self._queries.values():
                query.suspend(query.reason or f"a step was cut short by {type(error).__name__}")
            raise
        yield from moved
        graph.settle()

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
        try:
            spans = Spans.parse(retention)
        except ValueError as error:
            raise RetentionError(str(error)) from None
        for name, query in self._queries.items():
            if query.reason is None and (fault := query.outlasts(spans)):
                raise RetentionError(f"the query {name!r} would lose edges: {fault}")
        return spans

    def advance_retention(self, retention: Retention) -> list[ChangeBlock]:
        """As `retain`, but leave the changes as JSON text."""
        return _blocks(self._take_steps(LIST, self._graph.retain, self.check_retention(retention)))

    def register(self, name: str, query: str, **fields: Any) -> None:
        """Start to maintain a query. `fields` are the other fields of a `Definition`.

        The same definition again changes nothing, unless the query is suspended: it then starts
        afresh. Raises `QueryError` if the query is refused or the name has another definition.
        """
        definition = Definition.of({"query": query, **fields})
        if standing := self._queries.get(name):
            if not standing.definition.same_as(definition):
                raise QueryConflictError(
                    f"the query {name!r} has another definition; drop it first"
                )
            if standing.reason is None:
                return
        self.install(name, self.prepare(definition))
        for message in self._queries[name].warnings():
            warnings.warn(f"the query {name!r}: {message}", QueryWarning, stacklevel=2)

    def prepare(self, definition: Definition, *, once: bool = False) -> Registration:
        """Begin a registration that is built in slices, between which events may be applied.

        With `once` it builds only what its `reader` needs, and cannot be installed.
        """
        return Registration(Query(plan_query(definition), self._graph, self._budget, once=once))

    def match(self, query: str, **fields: Any) -> list[Row]:
        """A query's rows now, without registering it."""
        definition = Definition.of({"query": query, **fields})
        return _all_rows(self.prepare(definition, once=True).reader())

    def install(self, name: str, registration: Registration) -> None:
        """Make a registration live as of the latest step, in place of any query of that name."""
        self._queries[name] = registration.finish()

    def set_params(self, name: str, params: Mapping[str, Any]) -> list[Change]:
        """Take a step that gives some of a query's parameters new values. Return its changes."""
        registration = self.prepare(self._query(name).definition.with_params(params))
        return changes_of(self.amendment(name, registration)())

    def amendment(self, name: str, registration: Registration) -> Callable[[], list[ChangeBlock]]:
        """Work out how a registration's rows differ from a query's, which may still be refused.

        Call the result before anything else, to take the step that puts the one in the other's
        place. It returns that difference.
        """
        old, new = self._query(name), registration.finish()
        new.write_difference(old)

        def take_step() -> list[ChangeBlock]:
            self._graph.take_empty_step()
            new.continue_from(old)
            self._queries[name] = new
            return _blocks([(name, new)])

        return take_step

    def drop(self, name: str) -> None:
        self._query(name)
        del self._queries[name]

    def queries(self) -> list[str]:
        return list(self._queries)

    def describe(self, name: str) -> QueryInfo:
        return self._query(name).describe(name)

    def explain(self, definition: Definition) -> dict[str, Any]:
        """How a query would be maintained. Raises `QueryError` if it would be refused."""
        return Query(plan_query(definition), self._graph, Budget()).explain()

    def results(self, name: str) -> list[Row]:
        """A query's current rows. A row that occurs twice is there twice."""
        return _all_rows(self.reader(name))

    def reader(self, name: str) -> RowReader:
        """Begin to read a query's current rows in slices, between which events may be applied."""
        return RowReader(self._query(name), Pin(self._graph))

    def witness(self, name: str, row: Mapping[str, Any]) -> Witness:
        """The nodes and edges that make a current row true. Raises `UnknownRowError`."""
        search = self.witness_search(name, row)
        while (witness := search.work()) is None:
            pass
        return witness

    def witness_search(self, name: str, row: Mapping[str, Any]) -> WitnessSearch:
        """Begin to find a witness in slices, between which events may be applied."""
        return WitnessSearch(self._query(name), row)

    def count(self, name: str) -> int:
        """How many rows a query has, without making them."""
        return self._query(name).count()

    def _query(self, name: str) -> Query:
        if name not in self._queries:
            raise UnknownQueryError(f"there is no query named {name!r}")
        return self._queries[name]


def _blocks(moved: Iterable[tuple[str, Query]]) -> list[ChangeBlock]:
    blocks = (query.writer.take_changes(name, query.reason) for name, query in moved)
    return [block for block in blocks if block is not None]


def _all_rows(reader: RowReader) -> list[Row]:
    rows: list[Row] = []
    with reader:
        while not reader.done:
            rows += reader.read(limits.MATCHES_PER_SLICE).values()
    return rows
