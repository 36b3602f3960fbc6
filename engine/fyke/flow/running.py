"""A query of several stages, as Python drives it."""

import weakref
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fyke import limits
from fyke.budget import Budget
from fyke.errors import QueryLimitError
from fyke.flow import operators
from fyke.flow.deltas import FIRST_BUILD, Deltas
from fyke.flow.results import Cursor, Result, keep_rows, write_changes, write_result
from fyke.flow.shaping import Shaper, shape_matches, shaper_for
from fyke.language import QueryPlan
from fyke.language.stages import SourceStage, Stage, UnitStage, inputs_of
from fyke.language.syntax import NOWHERE, Slot
from fyke.matchers import Context
from fyke.matchers.driver import Driver
from fyke.native.machine import INT_MAX
from fyke.rows import RowWriter
from fyke.views.matches import IGNORE, LIST, Matches


class _Listing:
    def __init__(self, result: Result, writer: RowWriter) -> None:
        self._result, self._cursor, self.writer = result, Cursor(), writer

    def read(self, stamp: int, most: int) -> bool:
        return write_result(self.writer.output, self.writer.store, self._result, self._cursor, most)


class Flow:
    def __init__(self, plan: QueryPlan, context: Context, budget: Budget) -> None:
        self._plan, self._context, self._store = plan, context, context.store
        self._budget, vocabulary = budget, context.vocabulary
        self._rows = {stage: Deltas() for stage in plan.stages}
        weighing = context._replace(weighs=True)
        self.drivers = [Driver(source.plan, weighing, budget) for source in plan.sources]
        self._shapers = [
            shaper_for(source.shape, vocabulary, match=source.plan.match) for source in plan.sources
        ]
        self._operators = {
            stage: operators.start(stage, self._store, vocabulary)
            for stage in plan.stages
            if not isinstance(stage, SourceStage | UnitStage)
        }
        found = [self._rows[source] for source in plan.sources]
        self._sources = [*zip(self.drivers, self._shapers, found, strict=True)]
        self._result, self.writer = Result(), self._new_writer()
        self._listings: weakref.WeakSet[_Listing] = weakref.WeakSet()
        self._building, self._stamp = self._build(), 0
        self._cut: tuple[int, str] | None = None  # The first step past a limit, and why.
        self._clear(self._most_rows)

    @property
    def _most_rows(self) -> int:
        return self._budget.rows or INT_MAX

    def set_budget(self, budget: Budget) -> None:
        self._budget = budget
        for driver in self.drivers:
            driver.budget = budget
        self.writer.limit(budget.rows)
        self._clear(self._most_rows)

    def _new_writer(self) -> RowWriter:
        names = [str(place) for place in range(len(self._plan.columns))]
        columns = {
            column: Slot(NOWHERE, name)
            for column, name in zip(self._plan.columns, names, strict=True)
        }
        context = self._context
        return RowWriter(columns, [], context.store, context.vocabulary, self._most_rows, names)

    def _clear(self, most_rows: int) -> None:
        for rows in self._rows.values():
            rows.clear()
            rows.most, rows.most_bytes = min(most_rows, INT_MAX), self._budget.memory or INT_MAX

    def build(self, stamp: int) -> bool:
        self._stamp = stamp
        for _ in self._building:
            return False
        return True

    def _build(self) -> Iterator[None]:
        most = self._most_rows * limits.STEPS_COMPARED
        self._clear(most)
        for stage, rows in self._rows.items():
            if isinstance(stage, UnitStage):
                rows.items.add().diff = 1
        self._pass_on(IGNORE, everything=True)
        # Right sides come first, so that few left rows are given out alone only to be taken back.
        for driver, shaper, rows in reversed(self._sources):
            while not driver.build(self._stamp):
                yield
            listing, matches, done = driver.matcher.listing(), Matches(wanted=LIST), False
            while not done:
                yield
                matches.make_room()
                done = listing.read(self._stamp, matches)
                shape_matches(shaper, self._store, matches, rows)
                self._pass_on(IGNORE)
        self._clear(self._most_rows)

    def advance(
        self, start: int, stop: int, wanted: int, touched: int, on_pause: Callable[[], None]
    ) -> None:
        """Raises `QueryLimitError`, once the steps before the one at fault have been written."""
        if self._listings:  # They keep the result that they began with.
            self._result = self._result.clone()
            self._listings.clear()
        for driver, shaper, rows in self._sources:
            if driver.matcher.topics & touched and start < stop:
                try:
                    driver.advance(start, stop, LIST, partial(self._shape, shaper, rows), on_pause)
                except QueryLimitError as error:
                    self._cut_at(
                        self._cut[0] if rows.is_cut and self._cut else driver.step_at_hand(),
                        str(error),
                    )
                    seqs = self._store.changes.array()["seq"]
                    stop = min(stop, int(np.searchsorted(seqs, self._cut[0] if self._cut else 0)))
        self._pass_on(wanted)

    def _shape(self, shaper: Shaper, rows: Deltas, matches: Matches, last: bool) -> None:
        shape_matches(shaper, self._store, matches, rows)
        if rows.is_cut:
            raise QueryLimitError(self._note_cut(rows))

    def _note_cut(self, rows: Deltas) -> str:
        tick = rows.items[len(rows.items) - 1].tick
        when = "building the query" if tick == FIRST_BUILD else f"step {tick >> 1}"
        reason = f"{when} touches more than {rows.most:,} rows at once"
        if len(rows.data) > rows.most_bytes:
            reason = self._budget.out_of_memory
        self._cut_at(tick >> 1, reason)
        return reason

    def _cut_at(self, seq: int, reason: str) -> None:
        self._cut = min(self._cut or (seq, reason), (seq, reason))

    def _before_cut(self, stage: Stage) -> Deltas:
        rows = self._rows[stage]
        if self._cut:
            rows.items.resize(int(np.searchsorted(rows.items.array()["tick"], 2 * self._cut[0])))
        return rows

    def _pass_on(self, wanted: int, *, everything: bool = False) -> None:
        for stage, operator in self._operators.items():
            inputs = [*map(self._before_cut, inputs_of(stage))]
            if everything or any(rows.items for rows in inputs):
                operator.run(*inputs, self._rows[stage])
                if self._rows[stage].is_cut:
                    self._note_cut(self._rows[stage])
        if (last := self._before_cut(self._plan.stages[-1])).items:
            keep_rows(self._result, last)
            if wanted != IGNORE:
                write_changes(self.writer.output, self._store, last)
        if self._cut:
            raise QueryLimitError(self._cut[1])
        for rows in self._rows.values():
            if rows.items:
                rows.clear()

    def listing(self) -> _Listing:
        listing = _Listing(self._result, self._new_writer())
        self._listings.add(listing)
        return listing

    def count(self, stamp: int) -> int:
        return self._result.total

    @property
    def counted(self) -> tuple[int, int]:
        return 0, 0

    def failures(self) -> int:
        own = [shaper.program.values for shaper in self._shapers]
        own += [each.values for each in self._operators.values() if each.values]
        return sum(values.failures for values in own)

    def memory_bytes(self) -> int:
        states = [self._result, *self._shapers, *(each.state for each in self._operators.values())]
        states += self._rows.values()
        return sum(state.memory_bytes() for state in states if state is not None)
