"""Start each kind of stage: make the state of its kernel, and a function that runs the kernel."""

from collections.abc import Callable
from typing import NamedTuple

from fyke.definition import Definition
from fyke.expressions.compiler import Compiler
from fyke.expressions.failures import Failure, last_failure
from fyke.expressions.values import Values
from fyke.flow.deltas import Deltas, Order, append_rows, sort_by_phase
from fyke.flow.groups import FUNCTIONS, Aggregate, Groups, group_rows
from fyke.flow.interval_joins import End, IntervalJoin, join_intervals
from fyke.flow.joins import Join, join_rows
from fyke.flow.shaping import shape_rows, shaper_for
from fyke.language.plan.inequalities import HIGH, LOW, POINT, Interval
from fyke.language.plan.logical import JoinMode
from fyke.language.plan.physical import GroupStage, JoinStage, MapStage, UnionStage
from fyke.language.syntax import Operator
from fyke.native import Struct
from fyke.native.machine import INT_MAX
from fyke.store import Vocabulary
from fyke.store.model import Store


class RunningStage(NamedTuple):
    # `run` takes each input's rows, whether they end their phase, and the output buffer. It
    # returns True when done. After False it must be called again with the same inputs.
    run: Callable[[list[Deltas], bool, Deltas], bool]
    state: Struct | None = None
    values: Values | None = None  # Where the stage's failed evaluations are counted.
    last_failure: Callable[[], Failure | None] = lambda: None


def _unite(order: Order, inputs: list[Deltas], out: Deltas) -> bool:
    for rows in inputs:
        if rows.items.length:
            append_rows(out, rows)
    sort_by_phase(order, out)
    return True


def _failure_of(groups: Groups, stage: GroupStage) -> Failure | None:
    if not groups.values.failures:
        return None
    return Failure(groups.failed_seq, groups.values.cause, stage.aggregates[groups.failed].place)


def _interval_join(stage: JoinStage, interval: Interval, vocabulary: Vocabulary) -> IntervalJoin:
    most = 1 if stage.mode is JoinMode.MARK else stage.most_counted or INT_MAX
    join = IntervalJoin(stage.mode.value, stage.has_left_bounds, interval.is_whole, most=most)
    low, high = interval.low, interval.high
    join.low = End(False, low.offset + low.is_strict) if low else End(True)
    join.high = End(False, high.offset - high.is_strict) if high else End(True)
    join.conditions = Compiler(join.program, vocabulary, [LOW, HIGH, POINT]).compile(interval.tests)
    join.trees.nodes.add()
    return join


def start(
    stage: MapStage | JoinStage | GroupStage | UnionStage,
    definition: Definition,
    store: Store,
    vocabulary: Vocabulary,
) -> RunningStage:
    match stage:
        case MapStage():
            shaper = shaper_for(stage.shape, vocabulary, row=stage.row, unnest=stage.unnest)
            return RunningStage(
                lambda rows, _, out: shape_rows(shaper, store, rows[0], out),
                shaper,
                shaper.program.values,
                lambda: last_failure(shaper.program, definition),
            )
        case JoinStage(interval=Interval() as interval):
            indexed = _interval_join(stage, interval, vocabulary)
            return RunningStage(
                lambda rows, _, out: join_intervals(indexed, store, rows[0], rows[1], out),
                indexed,
                indexed.program.values,
                lambda: last_failure(indexed.program, definition),
            )
        case JoinStage():
            join = Join(mode=stage.mode.value, right_width=stage.right_width)
            return RunningStage(
                lambda rows, _, out: join_rows(join, store, rows[0], rows[1], out), join
            )
        case GroupStage():
            groups = Groups(has_keys=stage.has_keys, fewest_rows=stage.fewest_rows)
            for call in stage.aggregates:
                is_distinct = call.operator is Operator.CALL_DISTINCT
                is_aligned = call.operator is Operator.CALL_IN_LINE
                groups.aggregates.push(
                    Aggregate(FUNCTIONS.index(call.name), is_distinct, is_aligned)
                )
                groups.has_aligned |= is_aligned
            return RunningStage(
                lambda rows, ends_phase, out: group_rows(groups, store, rows[0], ends_phase, out),
                groups,
                groups.values,
                lambda: _failure_of(groups, stage),
            )
        case UnionStage():
            order = Order()
            return RunningStage(lambda rows, _, out: _unite(order, rows, out), order)
