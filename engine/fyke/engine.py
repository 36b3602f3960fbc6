"""`Engine`, the library's interface: Python objects in, Python objects and warnings out.

The work is done by `fyke.core`. docs/python.md describes every method here.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from fyke import limits
from fyke.core import Core
from fyke.definition import Definition
from fyke.errors import QueryConflictError, QueryWarning, RetentionError, warn_of
from fyke.events import EventBatch
from fyke.problems import Problem, ProblemCode, Problems
from fyke.rows import Change, ChangeBlock, Row
from fyke.rows.blocks import changes_of
from fyke.runtime.metering import Budget
from fyke.runtime.query import QueryInfo, RowReader, Tally
from fyke.runtime.registration import Registration
from fyke.spans import Spans
from fyke.store import Statistics, snapshots
from fyke.views.matches import COUNT
from fyke.witness import Witness

Event = Mapping[str, Any]
Retention = str | Mapping[str, str] | None
_ONE_EVENT = dict, Mapping  # `dict` comes first because testing for it is quicker.

# Checking for problems costs a fraction of a step for each query that has had work, so `apply`
# backs off. It checks after each of its first calls. Then it waits for an eighth of the steps so
# far, up to a longest pause that grows with the number of queries.
_FIRST_CALLS = 32
_BACKOFF_DIVISOR = 8
_LONGEST_PAUSE_STEPS = 256
_PAUSE_STEPS_PER_QUERY = 32


class Engine:
    """Applies events to a graph, and reports how each changes the results of standing queries.

    >>> engine = Engine()
    >>> engine.register("mutual", "MATCH (a)-->(b)-->(a) WHERE a.id = 'x' RETURN b")
    >>> engine.apply([{"src": "x", "dst": "y"}, {"src": "y", "dst": "x"}])
    [Change(query='mutual', seq=2, diff=1, row={'b': 'y'})]

    An engine, with its registrations and readers, is for one thread at a time.
    A query is suspended if one step touches more than `max_step_rows` of its rows, or takes
    more than `max_step_seconds`, or more than `max_step_work` units of work (a second is some
    tens of millions of units). A query is refused or suspended if it needs more than
    `max_query_bytes`, or if its paths need more than `max_path_marks`.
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
        budget = Budget(
            max_step_rows, max_step_work, max_step_seconds, max_query_bytes, max_path_marks
        )
        self._core = Core(budget, threads)
        # The codes that have been warned of, by query. The graph's are under None.
        self._warned: defaultdict[str | None, set[ProblemCode]] = defaultdict(set)
        self._calls = self._steps = self._check_at = 0  # Counted since the last `register`.

    # The graph

    @property
    def seq(self) -> int:
        """The number of the latest step."""
        return self._core.seq

    @property
    def clock(self) -> int | None:
        """The largest `ts` so far. An event's `ts` counts only up to the time it was accepted."""
        return self._core.clock

    @property
    def retention(self) -> dict[str, str]:
        """How long edges are kept, by type, where `*` is every other type."""
        return self._core.retention

    def statistics(self) -> Statistics:
        """The numbers of nodes and edges, in all and by label and type."""
        return self._core.graph.statistics()

    def graph_bytes(self) -> int:
        """The memory that the graph has in use, without its queries. Deletions lower it."""
        return self._core.graph.bytes_in_use()

    def save(self) -> snapshots.GraphReader:
        """Begin to read the graph as bytes, in parts between which events may be applied."""
        return self._core.save()

    def restore(self, parts: Iterable[bytes]) -> None:
        """Start again from what `save` gave: its graph, `seq`, clock and retention, and no query.

        Raises `SnapshotError`, and changes nothing, if the parts cannot be read.
        """
        self._core.restore(parts)

    # Steps

    def apply(self, events: Iterable[Event] | Event | EventBatch) -> list[Change]:
        """Apply events, one step each, and return every query's net changes in order of `seq`.

        Raises `EventError`, and applies nothing, if any event is invalid.
        """
        if not isinstance(events, EventBatch):
            events = EventBatch.from_objects([events] if isinstance(events, _ONE_EVENT) else events)
        changes = changes_of(self._core.advance(events))
        self._calls += 1
        self._steps += len(events)
        if self._steps >= self._check_at or self._calls <= _FIRST_CALLS:
            longest = max(_LONGEST_PAUSE_STEPS, _PAUSE_STEPS_PER_QUERY * len(self._core.queries))
            self._check_at = self._steps + min(self._steps // _BACKOFF_DIVISOR, longest)
            self._warn()
        return changes

    def advance(self, batch: EventBatch) -> list[ChangeBlock]:
        """As `apply`, but leave the changes as JSON text, and warn of no problem."""
        return self._core.advance(batch)

    def tally(self, batch: EventBatch) -> dict[str, Tally]:
        """As `apply`, but only count each query's changes, which is far faster if they are many."""
        queries = self._core.queries
        before = {name: queries.figures(name) for name in queries}
        self._core.advance(batch, COUNT)
        return {name: queries.figures(name).tally_since(before[name]) for name in queries}

    def retain(self, retention: Retention) -> list[Change]:
        """Take a step after which edges are deleted once they are this old. None keeps them all.

        Raises `RetentionError` if `retention` is no duration, or is shorter than a query's window.
        """
        try:
            spans = Spans.parse(retention)
        except ValueError as error:
            raise RetentionError(str(error)) from None
        return changes_of(self._core.retain(spans))

    def give_up_after(self, seconds: float) -> None:
        """Set a deadline, past which steps, builds and counts stop with `InterruptedError`."""
        self._core.give_up_after(seconds)

    # Queries

    def register(self, name: str, query: str, **fields: Any) -> None:
        """Start to maintain a query. `fields` are the other fields of a `Definition`.

        The same definition again changes nothing, unless the query is suspended: it then starts
        afresh. Raises `QueryError` if the query is refused or the name has another definition.
        """
        definition = Definition.of({"query": query, **fields})
        if name in self._core.queries:
            standing = self.describe(name)
            if not standing.definition.same_as(definition):
                raise QueryConflictError(
                    f"the query {name!r} has another definition; drop it first"
                )
            if standing.status == "running":
                return
        for message in self.maintain(name, definition):
            warnings.warn(message, QueryWarning, stacklevel=2)
        # A new query is the most likely to have a problem, so `apply` checks often again.
        self._calls = self._steps = self._check_at = 0
        self._warn(name)

    def maintain(self, name: str, definition: Definition) -> list[str]:
        """As `register`, but replace any query of that name, and return the warnings."""
        self._core.install(name, definition)
        return self._warnings_of(name)

    def prepare(self, definition: Definition) -> Registration:
        """Begin a registration that is built in slices, between which events may be applied."""
        return self._core.prepare(definition)

    def install(self, name: str, registration: Registration) -> None:
        """Make a registration live as of the latest step, in place of any query of that name."""
        self._core.install(name, registration)

    def set_params(self, name: str, params: Mapping[str, Any]) -> list[Change]:
        """Take a step that gives some of a query's parameters new values. Return its changes."""
        registration = self.prepare(self.describe(name).definition.with_params(params))
        changes = changes_of(self._core.amendment(name, registration)())
        self._warn(name)
        return changes

    def drop(self, name: str) -> None:
        """Stop maintaining a query, and free its name."""
        self._core.drop(name)
        self._warned.pop(name, None)

    def queries(self) -> list[str]:
        """The names of the standing queries, including the suspended ones."""
        return list(self._core.queries)

    def describe(self, name: str) -> QueryInfo:
        """A query's definition, status, running totals, memory, warnings and problems."""
        return self._core.queries.describe(name)

    def check_running(self) -> None:
        """Raise `QuerySuspendedError` if any query is suspended."""
        self._core.queries.check_running()

    def explain(self, definition: Definition | str) -> dict[str, Any]:
        """How a query would be maintained. Raises `QueryError` if it would be refused.

        Given a standing query's name, this also has the rows, memory and time of each stage.
        """
        if isinstance(definition, str):
            return self._core.queries.explain(definition)
        return self._core.explain(definition)

    # Results

    def results(self, name: str) -> list[Row]:
        """A query's current rows. A row that occurs twice is there twice."""
        rows = _all_rows(self.reader(name))
        self._warn(name)
        return rows

    def reader(self, name: str) -> RowReader:
        """Begin to read a query's current rows in slices, between which events may be applied."""
        return self._core.reader(name)

    def count(self, name: str) -> int:
        """How many rows a query has. The rows are not built."""
        return self._core.queries.count(name)

    def match(self, query: str, **fields: Any) -> list[Row]:
        """A query's rows now, without registering it."""
        definition = Definition.of({"query": query, **fields})
        rows = _all_rows(reader := self._core.prepare(definition, once=True).reader())
        warn_of(reader.problems, stacklevel=2)
        return rows

    def witness(self, name: str, row: Mapping[str, Any]) -> Witness:
        """The nodes and edges that make a current row true. Raises `UnknownRowError`."""
        search = self._core.witness_search(name, row)
        while (witness := search.work()) is None:
            pass
        return witness

    # Problems and warnings

    @property
    def problems(self) -> Problems:
        """The graph's problems. A query's problems are in its description."""
        return self._core.problems

    def query_problems(self) -> dict[str, list[Problem]]:
        """The problems of each query that has any, by the query's name."""
        return self._core.queries.problems()

    def all_problems(self) -> list[Problem]:
        """The graph's problems, followed by each query's."""
        return [*self.problems.current(), *chain.from_iterable(self.query_problems().values())]

    def all_warnings(self) -> list[str]:
        """Every query's warnings, as they stand after the events so far."""
        return [each for name in self._core.queries for each in self._warnings_of(name)]

    def _warnings_of(self, name: str) -> list[str]:
        return [f"the query {name!r}: {each}" for each in self._core.queries.warnings(name)]

    def _warn(self, name: str | None = None) -> None:
        """Warn of the graph's problems and those of one query, or of all. Each code warns once."""
        queries = self._core.queries
        by_query = queries.problems() if name is None else {name: queries.problems_of(name)}
        new = []
        for query, problems in [(None, self.problems.current()), *by_query.items()]:
            new += [problem for problem in problems if problem.code not in self._warned[query]]
            self._warned[query].update(problem.code for problem in problems)
        warn_of(new, stacklevel=3)


def _all_rows(reader: RowReader) -> list[Row]:
    rows: list[Row] = []
    with reader:
        while not reader.done:
            rows += reader.read(limits.MATCHES_PER_SLICE).values()
    return rows
