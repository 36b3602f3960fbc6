"""Read comparisons as bounds on a value, so that an index can find the values that pass them."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from fyke.language.syntax import (
    NOWHERE,
    Aspect,
    Constant,
    Expression,
    Operation,
    Operator,
    Read,
    Slot,
    rewritten,
    slots_of,
)

LOW, HIGH, POINT = "low", "high", "point"  # The variables of an `Interval`'s conditions.

_EXACT = 1 << 52  # Two whole numbers below this have a sum that a float holds exactly.
_STRICT = Operator.LESS, Operator.GREATER
_RISING = Operator.LESS, Operator.AT_MOST
_ORDERINGS = *_RISING, Operator.GREATER, Operator.AT_LEAST


class _Inequality(NamedTuple):
    """`lesser < greater + gap`, or with `<=`. With `is_moved` that is so only of whole numbers."""

    lesser: Expression
    greater: Expression
    is_strict: bool
    gap: int = 0
    is_moved: bool = False


class Bound(NamedTuple):
    value: Expression
    offset: int
    is_strict: bool


class Interval(NamedTuple):
    """Conditions of a join which say that one side's point lies within the other side's bounds."""

    point: Expression
    low: Bound | None
    high: Bound | None
    conditions: tuple[Expression, ...]  # As they were written.
    is_whole: bool  # Whether the bounds stand for the conditions only if all values are integers.
    is_tested_later: bool = False  # If so, the join passes on each pair that it cannot index.

    @property
    def bounds(self) -> dict[str, Expression]:
        """A value for each of `LOW` and `HIGH`. That of a missing bound means nothing."""
        ends = (LOW, self.low), (HIGH, self.high)
        return {name: end.value if end else Constant(NOWHERE, 0) for name, end in ends}

    @property
    def tests(self) -> list[Expression]:
        """What the join must test, in terms of the variables `LOW`, `HIGH` and `POINT`."""
        ends = (LOW, self.low), (HIGH, self.high)
        names = {self.point: POINT} | {end.value: name for name, end in ends if end}

        def rule(part: Expression) -> Expression | None:
            return Slot(part.place, names[part]) if part in names else None

        return [] if self.is_tested_later else [rewritten(test, rule) for test in self.conditions]


def _whole(expression: Expression) -> int | None:
    value = expression.value if isinstance(expression, Constant) else None
    return value if type(value) is int and abs(value) < _EXACT else None


def _readings(condition: Expression) -> Iterator[_Inequality]:
    """Yield the inequalities that a comparison stands for: as written, and with terms moved."""
    if not isinstance(condition, Operation) or condition.operator not in _ORDERINGS:
        return
    is_strict, is_rising = condition.operator in _STRICT, condition.operator in _RISING
    lesser, greater = condition.operands[:: 1 if is_rising else -1]
    yield _Inequality(lesser, greater, is_strict)
    match lesser, _whole(greater), greater, _whole(lesser):
        case Operation(operator=Operator.SUBTRACT, operands=(one, other)), int(gap), _, _:
            yield _Inequality(one, other, is_strict, gap, is_moved=True)
        case _, _, Operation(operator=Operator.SUBTRACT, operands=(one, other)), int(gap):
            yield _Inequality(other, one, is_strict, -gap, is_moved=True)
        case Operation(
            operator=Operator.CALL,
            name="abs",
            operands=(Operation(operator=Operator.SUBTRACT, operands=(one, other)),),
        ), int(gap), _, _:
            yield _Inequality(one, other, is_strict, gap, is_moved=True)
            yield _Inequality(other, one, is_strict, gap, is_moved=True)


def interval_of(
    conditions: Sequence[Expression], of_bounds: Collection[str], of_point: Collection[str]
) -> Interval | None:
    """Find the point with the most bounds, given the variables of the join's two sides."""

    def is_of(value: Expression, own: Collection[str], other: Collection[str]) -> bool:
        names = slots_of(value)
        return all(name in own for name in names) and any(name not in other for name in names)

    found: dict[Expression, Interval] = {}
    for condition in conditions:
        alone: dict[Expression, Interval] = {}
        for lesser, greater, is_strict, gap, is_moved in _readings(condition):
            for point, low, high in (
                (greater, Bound(lesser, -gap, is_strict), None),
                (lesser, None, Bound(greater, gap, is_strict)),
            ):
                value = lesser if low else greater
                if is_of(point, of_point, of_bounds) and is_of(value, of_bounds, of_point):
                    _narrow(alone, Interval(point, low, high, (condition,), is_moved))
        for interval in alone.values():
            _narrow(found, interval)
    return max(found.values(), key=count_bounds, default=None)


def _narrow(found: dict[Expression, Interval], new: Interval) -> None:
    """Add bounds to those of their point, unless it has one on the same side already."""
    old = found.setdefault(new.point, new)
    if not ((old.low and new.low) or (old.high and new.high)):
        conditions = tuple(dict.fromkeys([*old.conditions, *new.conditions]))
        bounds = old.low or new.low, old.high or new.high
        found[new.point] = Interval(new.point, *bounds, conditions, old.is_whole or new.is_whole)


def count_bounds(interval: Interval) -> int:
    return bool(interval.low) + bool(interval.high)


def _time_of(value: Expression) -> tuple[str, int] | None:
    """The variable and the offset, if the value is a `ts` with perhaps a whole number added."""
    match value:
        case Read(variable=name, aspect=Aspect.PROPERTY, key="ts"):
            return name, 0
        case Operation(operator=Operator.AS_TIME, operands=(inner,)):
            return _time_of(inner)
        case Operation(operator=Operator.ADD | Operator.SUBTRACT as sign, operands=(one, other)):
            if sign is Operator.ADD and _whole(one) is not None:
                one, other = other, one
            if (time := _time_of(one)) and (offset := _whole(other)) is not None:
                return time[0], time[1] + (offset if sign is Operator.ADD else -offset)
    return None


def time_gaps(
    conditions: Sequence[Expression], edges: Collection[str]
) -> dict[tuple[str, str], int]:
    """For pairs of edges, the most by which the first's time can exceed the second's.

    Gaps add up along chains of conditions, so this takes the shortest paths (Floyd-Warshall).
    """
    gaps: dict[tuple[str, str], int] = {}
    for each in (reading for condition in conditions for reading in _readings(condition)):
        one, other = _time_of(each.lesser), _time_of(each.greater)
        if one and other and one[0] in edges and other[0] in edges:
            gap = each.gap + other[1] - one[1] - each.is_strict
            gaps[one[0], other[0]] = min(gap, gaps.get((one[0], other[0]), gap))
    names = dict.fromkeys(name for pair in gaps for name in pair)
    for middle, first, last in itertools.product(names, repeat=3):
        if (first, middle) in gaps and (middle, last) in gaps:
            gap = max(gaps[first, middle] + gaps[middle, last], -_EXACT)
            if gap < gaps.get((first, last), math.inf):
                gaps[first, last] = gap
    return {pair: gap for pair, gap in gaps.items() if abs(gap) < _EXACT}


def orders_nodes(condition: Expression, nodes: Collection[str]) -> bool:
    """Whether a condition only puts two nodes in order, as `a < b` and `id(a) < id(b)` do."""
    if not isinstance(condition, Operation) or condition.operator not in _ORDERINGS:
        return False
    return all(
        isinstance(side, Read)
        and side.variable in nodes
        and (side.aspect in (Aspect.ITSELF, Aspect.ID) or side.key == "id")
        for side in condition.operands
    )
