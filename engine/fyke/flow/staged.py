"""Run a query of several stages, and store its rows."""

import weakref
from functools import partial

from fyke.expressions.failures import Failure
from fyke.flow.deltas import Deltas
from fyke.flow.results import Cursor, Result, keep_rows, write_result
from fyke.flow.running import Cost, Dataflow
from fyke.language import QueryPlan
from fyke.language.plan.physical import Stage
from fyke.language.syntax import NOWHERE, Slot
from fyke.matchers import Context
from fyke.matchers.driver import Driver
from fyke.rows import RowWriter
from fyke.runtime.metering import watch
from fyke.views.matches import IGNORE


class _Listing:
    def __init__(self, result: Result, writer: RowWriter) -> None:
        self._result, self._cursor, self.writer = result, Cursor(), writer

    def read(self, stamp: int, most: int) -> bool:
        output = self.writer.begin_slice()
        return write_result(output, self.writer.store, self._result, self._cursor, most)


class _Keeper:
    """Takes the last stage's rows. It is apart from `Flow`, so that no cycle keeps a flow alive."""

    def __init__(self, writer: RowWriter) -> None:
        self.result, self.writes, self._writer = Result(), False, writer

    def __call__(self, rows: Deltas) -> None:
        writer = self._writer
        watch(writer.output, writer.position)
        keep_rows(self.result, writer.output, writer.store, rows, self.writes)


class Flow:
    counted = 0, 0  # As `Direct.counted`. A flow writes every row that it is asked to count.

    def __init__(self, plan: QueryPlan, context: Context, driver: Driver | None = None) -> None:
        """`driver`, if given, has the built matcher of the only source."""
        names = [str(place) for place in range(len(plan.columns))]
        columns = {name: Slot(NOWHERE, names[at]) for at, name in enumerate(plan.columns)}
        self._new_writer = partial(RowWriter, columns, [], context.store, context.vocabulary, names)
        self.writer = self._new_writer()
        self._keeper = _Keeper(self.writer)
        self.stages = Dataflow(plan.stages[-1], plan.definition, context, self._keeper, driver)
        self._listings: weakref.WeakSet[_Listing] = weakref.WeakSet()

    @property
    def drivers(self) -> list[Driver]:
        return self.stages.drivers

    def limit_rows(self, most: int | None) -> None:
        self.writer.limit(most)
        self.stages.limit_rows(most)

    def build(self, stamp: int) -> bool:
        return self.stages.build(stamp)

    def advance(self, start: int, stop: int, wanted: int, touched: int) -> None:
        """Process the log between two stamps. A `StepError` comes after earlier steps' rows."""
        if self._listings:  # Open listings keep the result that they began with.
            self._keeper.result = self._keeper.result.clone()
            self._listings.clear()
        self._keeper.writes = wanted != IGNORE
        self.stages.advance(start, stop, touched)
        if self.writer.output.pending.length:
            watch(self.writer.output, self.writer.position)
            self.writer.end_step()

    def listing(self) -> _Listing:
        listing = _Listing(self._keeper.result, self._new_writer())
        self._listings.add(listing)
        return listing

    def count(self, stamp: int) -> int:
        return self._keeper.result.total

    def failures(self) -> int:
        return self.stages.failures()

    def last_failure(self) -> Failure | None:
        return self.stages.last_failure()

    def listing_bytes(self) -> int:
        return self._keeper.result.memory_bytes()

    def memory_bytes(self) -> int:
        return self.listing_bytes() + self.stages.memory_bytes()

    def costs(self) -> dict[Stage, Cost]:
        return self.stages.costs()
