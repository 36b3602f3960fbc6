"""Each kind of stage, as the state of its kernel and a call that runs it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fyke.expressions.values import Values
from fyke.flow.deltas import Deltas
from fyke.flow.groups import FUNCTIONS, Aggregate, Groups, group_rows
from fyke.flow.joins import Join, join_rows
from fyke.flow.shaping import shape_rows, shaper_for
from fyke.language.stages import GroupStage, JoinStage, MapStage, UnionStage
from fyke.language.syntax import Operator
from fyke.native import Struct
from fyke.store import Vocabulary
from fyke.store.model import Store


class Running(NamedTuple):
    run: Callable[..., None]  # It takes each input's rows, and then where to put its own.
    state: Struct | None = None
    values: Values | None = None  # Where its failures are counted.


def _unite(*rows: Deltas) -> None:
    *inputs, out = rows
    inputs = [each for each in inputs if each.items]
    items = np.concatenate([each.items.array() for each in inputs] or [out.items.array()])
    offsets = np.cumsum([0, *(len(each.data) for each in inputs)])[:-1]
    items["start"] += np.repeat(offsets, [len(each.items) for each in inputs])
    out.items.assign(items[np.argsort(items["tick"], kind="stable")])
    out.data.assign(b"".join(each.data.to_bytes() for each in inputs or [out]))


def start(
    stage: MapStage | JoinStage | GroupStage | UnionStage, store: Store, vocabulary: Vocabulary
) -> Running:
    match stage:
        case MapStage():
            shaper = shaper_for(stage.shape, vocabulary, row=stage.row, unnest=stage.unnest)
            return Running(partial(shape_rows, shaper, store), shaper, shaper.program.values)
        case JoinStage():
            join = Join(mode=stage.mode.value, right_width=stage.right_width)
            return Running(partial(join_rows, join), join)
        case GroupStage():
            groups = Groups(has_keys=stage.has_keys, fewest_rows=stage.fewest_rows)
            for each in stage.aggregates:
                is_distinct = each.operator is Operator.CALL_DISTINCT
                groups.aggregates.push(Aggregate(FUNCTIONS.index(each.name), is_distinct))
            return Running(partial(group_rows, groups, store), groups, groups.values)
        case UnionStage():
            return Running(_unite)
