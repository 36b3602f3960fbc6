"""Find the subplans that one shared flow could run for several queries, and plan that flow.

A subplan is a stage with all the stages before it. Queries can share one if it has the same
canonical form in each, or the same but for one constant, their *selector*. The shared flow then has
the loosest of their conditions, and *carries* each value that it compares with the constant to the
end of its rows, in a list. A query takes the rows in which all those values pass its own condition.
A value cannot be carried through a group, nor from the right of an outer join or a subquery.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import NamedTuple, TypeVar

from fyke.language.plan.bounds import is_implied
from fyke.language.plan.canonical import digest, expressions_of, form_of
from fyke.language.plan.equivalence import compared_with_constant, union_condition
from fyke.language.plan.facts import has_fixed_divisors
from fyke.language.plan.logical import JoinMode, as_they_are
from fyke.language.plan.matcher_plan import Kind, Variable
from fyke.language.plan.physical import (
    GroupStage,
    JoinStage,
    MapStage,
    QueryPlan,
    Shape,
    SourceStage,
    Stage,
    UnionStage,
    feeders_of,
    in_order,
    inputs_of,
    width_of,
)
from fyke.language.syntax import (
    NOWHERE,
    Constant,
    Expression,
    Operator,
    Place,
    Slot,
    operation,
    size_of,
)

V = TypeVar("V", bound=Variable)

# Every subplan is hashed for every selector, at each registration. A larger plan runs alone.
_MOST_SELECTORS = 8
_MOST_STAGES = 128
_MOST_PARTS = 10_000
_CARRIED = "the carried values"


class Selector(NamedTuple):
    """All the conditions `value operator constant` in which one text is the constant."""

    text: str  # A parameter's name, or a literal.
    operator: Operator
    constant: str | float

    def value_in(self, condition: Expression) -> Expression | None:
        found = _selector_of(condition)
        return found[1] if found and found[0] == self else None

    def masked(self, condition: Expression) -> Expression:
        value = self.value_in(condition)
        return condition if value is None else operation(NOWHERE, self.operator, value)


class Subplan(NamedTuple):
    stage: Stage
    size: int  # The number of its stages.
    form: str  # A digest, equal for subplans that differ at most in the selector's constant.
    selector: Selector | None

    @property
    def constant(self) -> str | float:
        return self.selector.constant if self.selector else 0


def _selector_of(condition: Expression) -> tuple[Selector, Expression, Place] | None:
    if is_implied(condition) or not (found := compared_with_constant(condition)):
        return None
    value, operator, constant, place = found
    return (Selector(place.text, operator, constant), value, place) if place.text else None


def _conditions_of(stage: Stage) -> list[Expression]:
    match stage:
        case SourceStage(plan=plan, shape=shape):
            own = [] if plan.procedure else [*plan.nodes, *plan.edges]
            return [
                *(test for each in own for test in each.conditions),
                *plan.guards,
                *shape.conditions,
            ]
        case MapStage(shape=shape):
            return shape.conditions
    return []


def subplans_of(plan: QueryPlan) -> list[Subplan]:
    """Each way in which a query could take some of its rows from a shared flow."""
    stages, direct = plan.stages, plan.direct
    size = sum(size_of(each) for stage in stages for each in expressions_of(stage))
    # A fixed pattern that is a whole query keeps no state, and so joins a shared scan.
    if (
        (direct and direct.kind is not Kind.PATH)
        or len(stages) > _MOST_STAGES
        or size > _MOST_PARTS
    ):
        return []
    found = (_selector_of(test) for stage in stages[::-1] for test in _conditions_of(stage))
    selectors = dict.fromkeys(each[0] for each in found if each)
    named_first = sorted(selectors, key=lambda selector: not selector.text.startswith("$"))
    closed, window = _closed(stages), plan.definition.window
    # Members also share the count of their late edges, which depends on their types.
    timing = window and (window if isinstance(window, str) else sorted(window.items()))
    types = window and plan.edge_types and sorted(plan.edge_types)
    common = plan.definition.index, timing, types
    return [
        subplan._replace(form=digest(subplan.form, common))
        for selector in [*([] if direct else [None]), *islice(named_first, _MOST_SELECTORS)]
        for subplan in _subplans(stages, closed, selector)
    ]


def _closed(stages: list[Stage]) -> dict[Stage, int]:
    """The size of each subplan that has a matcher, and that is read only at its last stage."""
    readers: dict[Stage, set[Stage]] = defaultdict(set)
    for stage in stages:
        for feeder in inputs_of(stage):
            readers[feeder].add(stage)
    sizes = {}
    for last in stages:
        inside = {*in_order(last)}
        is_closed = all(readers[stage] <= inside for stage in inside - {last})
        if is_closed and any(isinstance(stage, SourceStage) for stage in inside):
            sizes[last] = len(inside)
    return sizes


def _subplans(
    stages: list[Stage], closed: dict[Stage, int], selector: Selector | None
) -> Iterator[Subplan]:
    forms: dict[Stage, str] = {}
    places: dict[Stage, set[Place]] = {}  # Where the selector's constants in each subplan stand.
    carries: dict[Stage, bool] = {}
    for stage in stages:
        found = filter(None, map(_selector_of, _conditions_of(stage)))
        own = {place for each, _, place in found if each == selector}
        inputs = feeders_of(stage)
        places[stage] = own.union(*(places[each] for each in inputs))
        match stage:
            case SourceStage() if any(places[each] for each in inputs):
                carries[stage] = False
            case SourceStage(plan=plan) if selector and plan.unread_end is not None:
                carries[stage] = not any(
                    map(selector.value_in, plan.nodes[plan.unread_end].conditions)
                )
            case JoinStage(left=left, right=right) if stage.mode is not JoinMode.INNER:
                # The right side may have copies of the left's conditions, which only narrow it.
                carries[stage] = carries[left] and places[right] <= places[left]
            case GroupStage():
                carries[stage] = not places[stage]
            case _:
                carries[stage] = all(carries[each] for each in inputs)
        # A member's own condition may be what keeps a divisor from 0.
        carries[stage] &= not places[stage] or has_fixed_divisors(*expressions_of(stage))
        masked = selector.masked if selector else lambda same: same
        forms[stage] = digest(form_of(stage, masked), [forms[each] for each in inputs_of(stage)])
        if stage in closed and carries[stage] and (places[stage] or not selector):
            fewest = stage.fewest_rows if isinstance(stage, GroupStage) else None
            kind = selector and (selector.operator, isinstance(selector.constant, str))
            # Equal digests can hide that one plan reads a stage twice where the other has two.
            yield Subplan(
                stage, closed[stage], digest(forms[stage], closed[stage], fewest, kind), selector
            )


class Widening:
    """The stages of a shared flow, made from the subplan that has the loosest of some constants."""

    def __init__(self, subplan: Subplan, constants: Sequence[str | float]) -> None:
        self._selector, self._constants = subplan.selector, constants
        self._widened = cache(self._widen)
        self.stages: dict[Stage, Stage] = {}  # For each of the subplan's, the one in its place.
        self.last = self._widened(subplan.stage, self._selector is not None)

    def _conditions(self, conditions: list[Expression]) -> list[Expression]:
        def widened(condition: Expression) -> Expression:
            if not self._selector or (value := self._selector.value_in(condition)) is None:
                return condition
            return union_condition(value, self._selector.operator, self._constants, condition.place)

        return [*map(widened, conditions)]

    def _shape(self, stage: SourceStage | MapStage, carries: bool) -> Shape:
        shape = replace(stage.shape, conditions=self._conditions(stage.shape.conditions))
        if not carries or not self._selector:
            return shape
        values = filter(None, map(self._selector.value_in, _conditions_of(stage)))
        carried: Expression = operation(NOWHERE, Operator.LIST, *values)
        if isinstance(stage, MapStage):
            carried = operation(NOWHERE, Operator.ADD, Slot(NOWHERE, _CARRIED), carried)
        return replace(shape, values=shape.values | {_CARRIED: carried})

    def _widen(self, stage: Stage, carries: bool) -> Stage:
        """If it `carries`, the new stage has one more value: a list of the compared ones."""
        made: Stage = stage
        match stage:
            case SourceStage():
                made = self._source(stage, self._shape(stage, carries))
            case MapStage(input=rows, row=row):
                below, shape = self._widened(rows, carries), self._shape(stage, carries)
                made = replace(stage, input=below, row=[*row, *[_CARRIED] * carries], shape=shape)
            case UnionStage(inputs=inputs):
                made = UnionStage([self._widened(rows, carries) for rows in inputs])
            case GroupStage(input=rows):
                made = replace(stage, input=self._widened(rows, False))
            case JoinStage(left=left, right=right, right_width=width):
                both = carries and stage.mode is JoinMode.INNER
                sides = self._widened(left, carries), self._widened(right, both)
                made = replace(stage, left=sides[0], right=sides[1], right_width=width + both)
        self.stages[stage] = made
        is_done = not carries or isinstance(stage, SourceStage | MapStage | UnionStage)
        return made if is_done else _with_lists_last(stage, made)

    def _source(self, source: SourceStage, shape: Shape) -> SourceStage:
        def widened(variable: V) -> V:
            return replace(variable, conditions=self._conditions(variable.conditions))

        plan, demand = source.plan, source.demand
        if not plan.procedure:
            nodes, edges = [*map(widened, plan.nodes)], [*map(widened, plan.edges)]
            by_name = {variable.name: variable for variable in [*nodes, *edges]}
            match, guards = (
                [by_name[each.name] for each in plan.match],
                self._conditions(plan.guards),
            )
            plan = replace(plan, nodes=nodes, edges=edges, match=match, guards=guards)
        columns = {str(at): value for at, value in enumerate(shape.expressions)}
        if demand:  # A join has made its left side already.
            rows = (
                self._widened(demand.rows, False) if demand.is_exact else self.stages[demand.rows]
            )
            demand = demand._replace(rows=rows)
        return SourceStage(replace(plan, columns=columns), shape, demand)


def _with_lists_last(stage: Stage, made: Stage) -> Stage:
    """Make one last value of the lists that a join's sides carry. Other stages get an empty one."""
    row, lists = [str(at) for at in range(width_of(made))], []
    if isinstance(stage, JoinStage):
        is_inner = stage.mode is JoinMode.INNER
        added = 1 if stage.mode in (JoinMode.MARK, JoinMode.COUNT) else stage.right_width + is_inner
        lists = [row[-added - 1], *row[-1:] * is_inner]
    carried: Expression = Constant(NOWHERE, ())
    for name in lists:
        carried = operation(NOWHERE, Operator.ADD, carried, Slot(NOWHERE, name))
    values = as_they_are([name for name in row if name not in lists]) | {_CARRIED: carried}
    return MapStage(made, row, Shape(values=values))
