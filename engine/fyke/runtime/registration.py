"""Build a new query while events keep coming.

A registration pins the graph, builds the query as of that step, and then catches up with the steps
that came meanwhile. Both parts are done in slices, so the stream waits for neither.
"""

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.rows import ChangeBlock
from fyke.runtime.query import Query, RowReader, Suspension
from fyke.store import Pin
from fyke.views.matches import IGNORE, LIST


class Registration:
    """A query that is being built from the graph as it was when this began."""

    def __init__(self, query: Query) -> None:
        self._query, self._pin, self._built = query, Pin(query.graph), False
        self.changes: list[ChangeBlock] = []  # Kept only after `first_rows` has been called.
        self._wanted, self._kept_bytes = IGNORE, 0
        self._lag: int | None = None  # The log records that the last `catch_up` left.
        query.watch_window()

    def work(self) -> bool:
        """Build for a few milliseconds, and say whether the query is built."""
        self._built = self._built or self._query.build(self._pin.stamp)
        return self._built

    def _build(self) -> None:
        while not self.work():
            pass

    def reader(self) -> RowReader:
        """Read the rows as of the pinned step, for a query that will not be installed."""
        self._build()
        return RowReader(self._query, self._pin)

    def first_rows(self) -> RowReader:
        """Read the rows as of the pinned step, and keep later `changes`. Call before `catch_up`."""
        self._build()
        self._wanted = LIST
        return RowReader(self._query, self._pin.copy())

    def catch_up(self) -> bool:
        """Walk the records since the last call and some of the backlog. Say if none is left."""
        self._build()
        graph = self._query.graph
        lag = graph.stamp - self._pin.stamp if self._lag is None else self._lag
        stop = graph.end_of_step(graph.stamp - max(0, lag - limits.CHANGES_TO_CATCH_UP))
        self._advance(stop)
        self._lag = graph.stamp - stop
        return self._lag == 0

    def _advance(self, stop: int) -> None:
        query, pin = self._query, self._pin
        if pin.is_held and query.reason is None:
            query.advance(pin.stamp, self._wanted, stop=stop)
            self._keep(query.writer.take_changes([""], None))
            pin.stamp = stop
        if query.reason is not None:
            raise QueryLimitError(query.reason)

    def _keep(self, blocks: list[ChangeBlock]) -> None:
        self.changes += blocks
        self._kept_bytes += sum(len(block.text) for block in blocks)
        budget = self._query.budget
        if budget.memory is not None and self._kept_bytes > budget.memory:
            self._query.suspend(budget.out_of_memory, Suspension(0, is_over_budget=True))

    def finish(self) -> Query:
        """Do all that is left of building and catching up, and return the query."""
        try:
            self._build()
            self._advance(self._query.graph.stamp)
        finally:
            self.close()
        return self._query

    def close(self) -> None:
        self._pin.release()
