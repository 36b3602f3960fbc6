"""Run a query of several stages: call each stage's kernel, and pass its rows on.

There are two schedules. The rows of a slice of steps go through one stage after another, since a
join must read both of its sides in order of phase. The rows within one phase need no order. So the
rows of the first build, and of a phase with very many changes, are streamed: a few thousand at a
time go through all the stages, and a group emits nothing until its input has ended.
"""

import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fyke import limits
from fyke.expressions.failures import Failure, last_failure, latest
from fyke.flow import operators
from fyke.flow.deltas import Deltas
from fyke.flow.results import Cursor, Result, keep_rows, write_result
from fyke.flow.shaping import shape_matches, shaper_for
from fyke.language import QueryPlan
from fyke.language.plan.physical import (
    GroupStage,
    SourceStage,
    Stage,
    UnitStage,
    in_order,
    inputs_of,
)
from fyke.language.syntax import NOWHERE, Slot
from fyke.matchers import Context
from fyke.matchers.driver import Driver
from fyke.native.interner import PADDING
from fyke.native.machine import INT_MAX
from fyke.rows import RowWriter
from fyke.runtime.metering import NO_PHASE, StepError, large_phases, stamps_round, watch
from fyke.views.matches import IGNORE, LIST, Matches

Job = Iterator[None]  # It yields between slices of work.
_DONE = object()


class _Listing:
    def __init__(self, result: Result, writer: RowWriter) -> None:
        self._result, self._cursor, self.writer = result, Cursor(), writer

    def read(self, stamp: int, most: int) -> bool:
        output = self.writer.begin_slice()
        return write_result(output, self.writer.store, self._result, self._cursor, most)


def _new_rows() -> Deltas:
    rows = Deltas()
    rows.data.resize(PADDING)
    return rows


def _give_one_row(rows: Deltas) -> bool:
    rows.items.add().diff = 1
    return True


class Flow:
    counted = 0, 0  # As `Direct.counted`. A flow writes every row that it is asked to count.

    def __init__(self, plan: QueryPlan, context: Context) -> None:
        self._plan, self._store, self._meter = plan, context.store, context.meter
        self._vocabulary = vocabulary = context.vocabulary
        self._rows, self._no_rows = {stage: _new_rows() for stage in plan.stages}, _new_rows()
        weighing = context._replace(weighs=True)
        self._drivers = {source: Driver(source.plan, weighing) for source in plan.sources}
        self.drivers = [*self._drivers.values()]
        self._shapers = {
            source: shaper_for(source.shape, vocabulary, match=source.plan.match)
            for source in plan.sources
        }
        self._operators: dict[Stage, operators.RunningStage] = {
            stage: operators.start(stage, plan.definition, self._store, vocabulary)
            for stage in plan.stages
            if not isinstance(stage, SourceStage | UnitStage)
        }
        self._inputs = {
            stage: [self._rows[feeder] for feeder in inputs_of(stage)] for stage in plan.stages
        }
        self._readers: dict[Stage, list[tuple[Stage, int]]] = defaultdict(list)
        for stage in self._operators:
            for side, feeder in enumerate(inputs_of(stage)):
                self._readers[feeder].append((stage, side))
        self._streaming_order = _streaming_order(plan.stages)
        self._result, self.writer = Result(), self._new_writer()
        self._listings: weakref.WeakSet[_Listing] = weakref.WeakSet()
        self._building, self._wanted = self._build(), IGNORE
        self._stamp = self._work = 0  # The stamp and the work of the build's current slice.

    def limit_rows(self, most: int | None) -> None:
        self.writer.limit(most)
        for rows in self._rows.values():
            rows.most, rows.most_in_phase = min(most or INT_MAX, INT_MAX), 0

    def _new_writer(self) -> RowWriter:
        names = [str(place) for place in range(len(self._plan.columns))]
        columns = {name: Slot(NOWHERE, names[at]) for at, name in enumerate(self._plan.columns)}
        return RowWriter(columns, [], self._store, self._vocabulary, names)

    def build(self, stamp: int) -> bool:
        self._stamp, self._work = stamp, 0
        for _ in self._building:
            if self._work >= limits.WORK_PER_SLICE:
                return False
        return True

    def _build(self) -> Job:
        most = self._meter.budget.rows
        self.limit_rows(most and most * limits.STEPS_COMPARED)
        for stage in self._streaming_order:
            if isinstance(stage, SourceStage):
                yield from self._build_source(stage)
            elif isinstance(stage, UnitStage):
                yield from self._stream(stage, self._fill(stage, _give_one_row))
            else:
                yield from self._end_groups(stage)
        self.limit_rows(self._meter.budget.rows)

    def _build_source(self, source: SourceStage) -> Job:
        driver = self._drivers[source]
        while not driver.build(self._stamp):
            self._work += limits.WORK_PER_SLICE
            yield
        listing, matches, done = driver.matcher.listing(), Matches(wanted=LIST), False
        while not done:
            yield
            matches.make_room()
            watch(matches)
            done = listing.read(self._stamp, matches)
            self._work += limits.WORK_PER_SLICE - (matches.work_left if done else 0)
            for _ in self._stream(source, self._shape(source, matches)):
                yield
                matches.found.array()["stamp"] = self._stamp  # Compaction may renumber it.

    def advance(self, start: int, stop: int, wanted: int, touched: int) -> None:
        """Process the log between two stamps. A `StepError` comes after earlier steps' rows."""
        if self._listings:  # Open listings keep the result that they began with.
            self._result = self._result.clone()
            self._listings.clear()
        self._wanted = wanted
        for first, last in large_phases(self._store, start, stop):
            self._advance_by_stages(start, first, touched)
            self._advance_streaming(first, last, touched)
            start = last
        self._advance_by_stages(start, stop, touched)
        if self.writer.output.pending.length:
            watch(self.writer.output, self.writer.position)
            self.writer.end_step()

    def _advance_by_stages(self, start: int, stop: int, touched: int) -> None:
        """Run each stage in turn. If one fails, later stages still finish the earlier steps."""
        failure: StepError | None = None
        for stage, inputs in self._inputs.items():
            try:
                if isinstance(stage, SourceStage):
                    self._advance_source(stage, start, stop, touched, streams=False)
                elif any(rows.items.length for rows in inputs):
                    self._finish(self._operate(stage, inputs))
            except Exception as error:
                failure = self._meter.step_error(error)
                stop = min(stop, stamps_round(self._store, 2 * failure.seq)[0])
                for rows in self._rows.values():
                    phases = rows.items.array()["phase"]
                    rows.items.length = int(np.searchsorted(phases, 2 * failure.seq))
        self._keep()
        if failure is not None:
            raise failure
        for rows in self._rows.values():
            if rows.items.length:
                rows.clear()

    def _advance_streaming(self, start: int, stop: int, touched: int) -> None:
        for stage in self._streaming_order:
            if isinstance(stage, SourceStage):
                self._advance_source(stage, start, stop, touched, streams=True)
            elif isinstance(stage, GroupStage):
                self._finish(self._end_groups(stage))

    def _advance_source(
        self, source: SourceStage, start: int, stop: int, touched: int, *, streams: bool
    ) -> None:
        driver = self._drivers[source]
        if driver.matcher.change_mask & touched and start < stop:
            driver.advance(start, stop, LIST, partial(self._take_matches, source, streams))

    def _take_matches(self, source: SourceStage, streams: bool, matches: Matches, _: bool) -> None:
        job = self._shape(source, matches)
        self._finish(self._stream(source, job) if streams else job)

    def _finish(self, job: Job) -> None:
        for _ in job:
            pass

    def _shape(self, source: SourceStage, matches: Matches) -> Job:
        return self._fill(source, shape_matches, self._shapers[source], self._store, matches)

    def _operate(self, stage: Stage, inputs: list[Deltas], *, ends_phase: bool = True) -> Job:
        return self._fill(stage, self._operators[stage].run, inputs, ends_phase)

    def _fill(self, stage: Stage, work: Callable[..., bool], *arguments: object) -> Job:
        """Call a kernel that fills a stage's buffer until it is done, yielding at each pause."""
        rows, meter = self._rows[stage], self._meter
        while True:
            rows.work_left = limits.WORK_PER_SLICE
            watch(rows, rows.position)
            is_done = work(*arguments, rows)
            self._work += limits.WORK_PER_SLICE - rows.work_left
            if is_done:
                return
            meter.charge(limits.WORK_PER_SLICE - rows.work_left)
            yield

    def _end_groups(self, stage: Stage) -> Job:
        return self._stream(stage, self._operate(stage, [self._no_rows]))

    def _stream(self, stage: Stage, job: Job) -> Job:
        """Run a job that fills a stage's buffer, and push each slice through all later stages."""
        under_way = [(stage, job, False)]  # A stack, as a query can have hundreds of stages.
        while under_way:
            stage, job, is_done = under_way.pop()
            rows = self._rows[stage]
            rows.clear()  # Its readers lay higher on the stack, so they are done.
            if is_done:
                continue
            if rows.cause.phase == NO_PHASE:
                rows.in_phase = 0  # A build's rows are limited for each slice.
            under_way.append((stage, job, next(job, _DONE) is _DONE))
            if stage is self._plan.stages[-1]:
                self._keep()
            for reader, side in self._readers[stage] if rows.items else ():
                inputs = [self._no_rows] * len(self._inputs[reader])
                inputs[side] = rows
                under_way.append((reader, self._operate(reader, inputs, ends_phase=False), False))
            yield

    def _keep(self) -> None:
        if (rows := self._rows[self._plan.stages[-1]]).items.length:
            output = self.writer.output
            watch(output, self.writer.position)
            keep_rows(self._result, output, self._store, rows, self._wanted != IGNORE)

    def listing(self) -> _Listing:
        listing = _Listing(self._result, self._new_writer())
        self._listings.add(listing)
        return listing

    def count(self, stamp: int) -> int:
        return self._result.total

    def failures(self) -> int:
        counters = [shaper.program.values for shaper in self._shapers.values()]
        counters += [stage.values for stage in self._operators.values() if stage.values]
        return sum(values.failures for values in counters)

    def last_failure(self) -> Failure | None:
        definition = self._plan.definition
        return latest(
            *(last_failure(shaper.program, definition) for shaper in self._shapers.values()),
            *(stage.last_failure() for stage in self._operators.values()),
        )

    def listing_bytes(self) -> int:
        return self._result.memory_bytes()

    def memory_bytes(self) -> int:
        states = [self._result, *self._shapers.values(), *self._rows.values()]
        states += [stage.state for stage in self._operators.values() if stage.state is not None]
        return sum(state.memory_bytes() for state in states)


def _streaming_order(stages: list[Stage]) -> list[Stage]:
    """The stages that originate rows, with each group placed as soon as its input has ended.

    Right sides of joins come first, so that few left rows are emitted unmatched and then retracted.
    """
    ordered = in_order(stages[-1], right_first=True)
    return [stage for stage in ordered if isinstance(stage, SourceStage | UnitStage | GroupStage)]
