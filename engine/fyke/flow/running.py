"""Run stages: call each stage's kernel, and pass its rows on.

There are two schedules. The rows of a slice of steps go through one stage after another, since a
join must read both of its sides in order of phase. The rows within one phase need no order. So the
rows of the first build, and of a phase with very many changes, are streamed: a few thousand at a
time go through all the stages, and a group emits nothing until its input has ended.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fyke import limits
from fyke.definition import Definition
from fyke.expressions.failures import Failure, last_failure, latest
from fyke.flow import operators
from fyke.flow.deltas import Deltas, append_rows, new_rows
from fyke.flow.matching import Matching
from fyke.language.plan.physical import (
    GroupStage,
    JoinStage,
    SourceStage,
    Stage,
    UnitStage,
    in_order,
    inputs_of,
)
from fyke.matchers import Context
from fyke.matchers.driver import Driver
from fyke.native.machine import INT_MAX
from fyke.runtime.metering import NO_PHASE, StepError, large_phases, phase_at, stamps_round, watch
from fyke.views.matches import LIST, Matches

Job = Iterator[None]  # It yields between slices of work.
Receive = Callable[
    [int, Deltas], bool
]  # It fills a buffer up to a phase, as a stage's kernel does.
_DONE = object()


class Cost(NamedTuple):
    """What a stage has cost since it was built."""

    rows: int  # The signed rows that it has emitted.
    memory_bytes: int
    seconds: float
    method: dict[str, Any]  # For a source, how its matcher works now.
    shared_by: int = 1  # How many queries the stage runs for.


@dataclass(eq=False)
class _Node:
    """A stage at work. It has at most one of an operator, a matcher and rows from elsewhere."""

    stage: Stage
    inputs: list["_Node"]
    rows: Deltas = field(default_factory=new_rows)
    operator: operators.RunningStage | None = None
    matching: Matching | None = None
    receive: Receive | None = None
    held: Deltas | None = None  # The left rows of a join, while its right side is being streamed.
    seconds: float = 0.0

    def memory_bytes(self) -> int:
        states = self.rows, self.held, self.matching, self.operator and self.operator.state
        return sum(state.memory_bytes() for state in states if state is not None)


def _give_one_row(rows: Deltas) -> bool:
    rows.items.add().diff = 1
    return True


def _reads_own_left(stage: Stage) -> bool:
    """Whether a join's right side is computed from the rows of its left, and so cannot go first."""
    return isinstance(stage, JoinStage) and not {*in_order(stage.left)}.isdisjoint(
        in_order(stage.right)
    )


def _looked_up(join: JoinStage) -> list[Stage]:
    """The stages that only a join's right side has, if look-ups bring them rows."""
    left = {*in_order(join.left)}
    right = [stage for stage in in_order(join.right) if stage not in left]
    return right if any(isinstance(each, SourceStage) and each.demand for each in right) else []


class Dataflow:
    """The stages that a last stage needs. `take` is given each buffer of that stage's rows."""

    def __init__(
        self,
        last: Stage,
        definition: Definition,
        context: Context,
        take: Callable[[Deltas], None],
        driver: Driver | None = None,
    ) -> None:
        """`driver`, if given, has the built matcher of the only source."""
        self._definition, self._take = definition, take
        self._store, self._meter, self._no_rows = context.store, context.meter, new_rows()
        self._nodes: dict[Stage, _Node] = {}
        for stage in in_order(last):
            node = self._nodes[stage] = _Node(
                stage, [self._nodes[each] for each in inputs_of(stage)]
            )
            if isinstance(stage, SourceStage):
                node.matching = Matching(stage, context, driver)
            elif not isinstance(stage, UnitStage):
                node.operator = operators.start(stage, definition, self._store, context.vocabulary)
                node.held = new_rows() if _reads_own_left(stage) else None
        self._last = self._nodes[last]
        self._most_rows = INT_MAX
        self._link()
        self._building: Job | None = None
        self._stamp = self._work = 0  # The stamp and the work of the build's current slice.
        self._filling_seconds = 0.0  # The time of all the kernels that have filled a buffer.

    def _link(self) -> None:
        nodes = self._nodes.values()
        self._readers: dict[_Node, list[tuple[_Node, int]]] = {node: [] for node in nodes}
        for node in nodes:
            for side, feeder in enumerate(node.inputs):
                self._readers[feeder].append((node, side))
        self._matchings = [node.matching for node in nodes if node.matching]
        self._demanding = [node.matching for node in nodes if node.matching and node.inputs]
        joins = [node.stage for node in nodes if isinstance(node.stage, JoinStage) and node.inputs]
        looked_up = {stage for join in joins for stage in _looked_up(join)}
        self._looked_up_rows = [node.rows for node in nodes if node.stage in looked_up]
        self.drivers = [matching.driver for matching in self._matchings]
        # The stages that originate rows, each as soon as its input has ended. Right sides of joins
        # come first, so that no left row is emitted unmatched and then retracted.
        ordered = map(self._nodes.get, in_order(self._last.stage, right_first=True))
        self._streaming_order = [
            node
            for node in ordered
            if node
            and (not node.operator or node.held is not None or isinstance(node.stage, GroupStage))
        ]

    def receive(self, stage: Stage, receive: Receive) -> None:
        """Take a stage's rows from elsewhere from now on, and free it and the stages before it."""
        for earlier in in_order(stage)[:-1]:
            self._nodes.pop(earlier, None)
        node = self._nodes[stage]
        node.inputs, node.receive = [], receive
        node.operator = node.matching = node.held = self._building = None
        self._link()

    def limit_rows(self, most: int | None) -> None:
        self._most_rows = min(most or INT_MAX, INT_MAX)
        for node in self._nodes.values():
            node.rows.most, node.rows.most_in_phase = self._most_rows, 0

    def build(self, stamp: int) -> bool:
        """Do a slice of the first build, and say whether it is complete."""
        self._stamp, self._work, self._building = stamp, 0, self._building or self._build()
        for _ in self._building:
            if self._work >= limits.WORK_PER_SLICE:
                return False
        return True

    def _build(self) -> Job:
        most = self._meter.budget.rows
        self.limit_rows(most and most * limits.STEPS_COMPARED)
        for node in self._streaming_order:
            if node.matching:
                yield from self._build_source(node, node.matching)
            elif node.operator:
                yield from self._end_input(node)
            else:
                yield from self._stream(node, self._fill(node, _give_one_row))
        self.limit_rows(self._meter.budget.rows)

    def _build_source(self, node: _Node, matching: Matching) -> Job:
        while not self._timed(node, matching.build, self._stamp):
            self._work += limits.WORK_PER_SLICE
            yield
        listing, matches, done = matching.driver.matcher.listing(), Matches(wanted=LIST), False
        while not done:
            yield
            matches.make_room()
            watch(matches)
            done = self._timed(node, listing.read, self._stamp, matches)
            self._work += limits.WORK_PER_SLICE - (matches.work_left if done else 0)
            matching.count_matches(matches)
            for _ in self._stream(node, self._fill(node, matching.shape, matches)):
                yield
                matches.found.array()["stamp"] = self._stamp  # Compaction may renumber it.

    def advance(self, start: int, stop: int, touched: int) -> None:
        """Process the log between two stamps. A `StepError` comes after earlier steps' rows."""
        for rows in self._looked_up_rows:  # One look-up lists the edges that many steps gave a hub.
            rows.most = min(self._most_rows + len(self._store.edges), INT_MAX)
        for first, last in large_phases(self._store, start, stop):
            self._advance_by_stages(start, first, touched)
            self._advance_streaming(first, last, touched)
            start = last
        self._advance_by_stages(start, stop, touched)

    def _advance_by_stages(self, start: int, stop: int, touched: int) -> None:
        """Run each stage in turn. If one fails, later stages still finish the earlier steps."""
        failure: StepError | None = None
        for node in self._nodes.values():
            try:
                if node.operator:
                    if any(feeder.rows.items.length for feeder in node.inputs):
                        self._finish(self._operate(node, [feeder.rows for feeder in node.inputs]))
                elif start < stop:
                    if node.matching and node.inputs:
                        node.matching.begin_walk(start)
                        node.matching.take_keys(node.inputs[0].rows)
                    self._walk(node, start, stop, touched, self._finish)
            except Exception as error:
                failure = self._meter.step_error(error)
                stop = min(stop, stamps_round(self._store, 2 * failure.seq)[0])
                for each in self._nodes.values():
                    phases = each.rows.items.array()["phase"]
                    each.rows.items.length = int(np.searchsorted(phases, 2 * failure.seq))
        if self._last.rows.items.length:
            self._take(self._last.rows)
        if failure is not None:
            raise failure
        for node in self._nodes.values():
            if node.rows.items.length:
                node.rows.clear()

    def _advance_streaming(self, start: int, stop: int, touched: int) -> None:
        for matching in self._demanding:
            matching.begin_walk(start)
        for node in self._streaming_order:
            if node.operator:
                self._finish(self._end_input(node))
            else:
                self._walk(node, start, stop, touched, partial(self._finish_streaming, node))

    def _walk(
        self, node: _Node, start: int, stop: int, touched: int, run: Callable[[Job], None]
    ) -> None:
        """Make the rows of a stage that has no operator. `run` finishes each of its jobs."""
        if node.receive:
            run(self._fill(node, node.receive, phase_at(self._store, stop - 1)))
        elif matching := node.matching:

            def take(matches: Matches, _: bool) -> None:
                matching.count_matches(matches)
                run(self._fill(node, matching.shape, matches))

            began = time.perf_counter() - self._filling_seconds
            matching.walk(start, stop, touched, take)
            node.seconds += time.perf_counter() - self._filling_seconds - began

    def _finish(self, job: Job) -> None:
        for _ in job:
            pass

    def _finish_streaming(self, node: _Node, job: Job) -> None:
        self._finish(self._stream(node, job))

    def _timed(self, node: _Node, work: Callable[..., bool], *arguments: object) -> bool:
        began = time.perf_counter()
        is_done = work(*arguments)
        node.seconds += (seconds := time.perf_counter() - began)
        self._filling_seconds += seconds
        return is_done

    def _operate(self, node: _Node, inputs: list[Deltas], *, ends_phase: bool = True) -> Job:
        assert node.operator is not None
        return self._fill(node, node.operator.run, inputs, ends_phase)

    def _fill(self, node: _Node, work: Callable[..., bool], *arguments: object) -> Job:
        """Call a kernel that fills a stage's buffer until it is done, yielding at each pause."""
        rows, meter = node.rows, self._meter
        while True:
            rows.work_left = limits.WORK_PER_SLICE
            watch(rows, rows.position)
            is_done = self._timed(node, work, *arguments, rows)
            self._work += limits.WORK_PER_SLICE - rows.work_left
            if is_done:
                return
            meter.charge(limits.WORK_PER_SLICE - rows.work_left)
            yield

    def _end_input(self, node: _Node) -> Job:
        """Have a group emit its rows, or a join take the left rows that it has held back."""
        inputs = [self._no_rows] if node.held is None else [node.held, self._no_rows]
        yield from self._stream(node, self._operate(node, inputs))
        if node.held is not None:
            node.held = new_rows()

    def _stream(self, node: _Node, job: Job) -> Job:
        """Run a job that fills a stage's buffer, and push each slice through all later stages."""
        under_way = [(node, job, False)]  # A stack, as a query can have hundreds of stages.
        while under_way:
            node, job, is_done = under_way.pop()
            rows = node.rows
            rows.clear()  # Its readers lay higher on the stack, so they are done.
            if is_done:
                continue
            if rows.cause.phase == NO_PHASE:
                rows.in_phase = 0  # A build's rows are limited for each slice.
            under_way.append((node, job, next(job, _DONE) is _DONE))
            if node is self._last and rows.items:
                self._take(rows)
            for reader, side in self._readers[node] if rows.items else ():
                if reader.matching:
                    reader.matching.take_keys(rows)
                elif reader.held is not None and side == 0:
                    append_rows(reader.held, rows)
                else:
                    inputs = [self._no_rows] * len(reader.inputs)
                    inputs[side] = rows
                    under_way.append(
                        (reader, self._operate(reader, inputs, ends_phase=False), False)
                    )
            yield

    def failures(self) -> int:
        """Count the failed evaluations, beside those of the matchers."""
        counters = [matching.shaper.program.values for matching in self._matchings]
        counters += [each.values for each in self._operators() if each.values]
        return sum(values.failures for values in counters)

    def last_failure(self) -> Failure | None:
        return latest(
            *(last_failure(each.shaper.program, self._definition) for each in self._matchings),
            *(operator.last_failure() for operator in self._operators()),
        )

    def _operators(self) -> list[operators.RunningStage]:
        return [node.operator for node in self._nodes.values() if node.operator]

    def memory_bytes(self) -> int:
        """The bytes held beside the matchers'."""
        return sum(node.memory_bytes() for node in self._nodes.values())

    def costs(self) -> dict[Stage, Cost]:
        costs = {}
        for stage, node in self._nodes.items():
            matcher = node.matching and node.matching.driver.matcher
            size = node.memory_bytes() + (matcher.memory_bytes() if matcher else 0)
            costs[stage] = Cost(
                node.rows.emitted, size, node.seconds, matcher.explain() if matcher else {}
            )
        return costs
