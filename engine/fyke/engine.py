"""The engine: a graph, and the queries that stand on it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from fyke import limits
from fyke.definition import Definition
from fyke.errors import QueryConflictError, UnknownQueryError
from fyke.events import EventBatch
from fyke.language import plan_query
from fyke.matchers import unused_packages
from fyke.native import load_entries
from fyke.query import Budget, Query, QueryInfo, Registration, RowReader, Tally
from fyke.rows import Change, ChangeBlock, Row
from fyke.rows.blocks import changes_of
from fyke.store import Graph, Pin, Statistics
from fyke.views.matches import COUNT, LIST
from fyke.witness import Witness, WitnessSearch

Event = Mapping[str, Any]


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
        skipped = unused_packages(map(plan_query, definitions))
        skipped += () if witnesses else (WitnessSearch.__module__.rpartition(".")[0],)
    load_entries(progress or (lambda line: None), skipped)


class Engine:
    """Applies events to a graph, and reports how each changes the results of standing queries.

    >>> engine = Engine()
    >>> engine.register("mutual", "MATCH (a)-->(b)-->(a) WHERE a.id = 'x' RETURN b")
    >>> engine.apply([{"src": "x", "dst": "y"}, {"src": "y", "dst": "x"}])
    [Change(query='mutual', seq=2, clock=None, diff=1, row={'b': 'y'})]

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
        moved = self._run(batch, LIST)
        blocks = (query.writer.take_changes(name, query.reason) for name, query in moved)
        return [block for block in blocks if block is not None]

    def tally(self, batch: EventBatch) -> dict[str, Tally]:
        """As `apply`, but only count each query's changes, which is far faster if they are many."""
        before = {name: query.totals for name, query in self._queries.items()}
        for _ in self._run(batch, COUNT):
            pass
        return {name: query.totals.since(before[name]) for name, query in self._queries.items()}

    def _run(self, batch: EventBatch, wanted: int) -> Iterator[tuple[str, Query]]:
        """Apply a batch slice by slice, and yield each query as it gets through a slice."""
        graph = self._graph
        for first in range(0, len(batch), limits.STEPS_PER_SLICE):
            start = graph.stamp
            try:
                graph.apply(batch, first, min(first + limits.STEPS_PER_SLICE, len(batch)))
                touched = graph.store.touched
                moved = [item for item in self._queries.items() if item[1].topics & touched]
                for _, query in moved:
                    query.advance(start, wanted)
            except BaseException as error:
                # Some changes are lost with this call, so no query may go on as if it had none.
                for query in self._queries.values():
                    query.suspend(query.reason or f"a step was cut short by {type(error).__name__}")
                raise
            yield from moved
            graph.settle()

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
        query = self._query(name)
        return WitnessSearch(query.plan, query.matcher, self._graph, row)

    def count(self, name: str) -> int:
        """How many rows a query has, without making them."""
        return self._query(name).count()

    def _query(self, name: str) -> Query:
        if name not in self._queries:
            raise UnknownQueryError(f"there is no query named {name!r}")
        return self._queries[name]


def _all_rows(reader: RowReader) -> list[Row]:
    rows: list[Row] = []
    with reader:
        while not reader.done:
            rows += reader.read(limits.MATCHES_PER_SLICE).values()
    return rows
