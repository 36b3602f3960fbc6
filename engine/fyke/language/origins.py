"""Track whether a value may come from an id or a time, since those compare in special ways.

A value's origins include those of everything that it contains, and follow it through variables,
lists, maps and aggregates. They may claim too much, but never too little.
"""

import functools
import operator
from collections.abc import Collection, Mapping
from dataclasses import replace
from enum import Flag, auto

from fyke.language.effort import spend
from fyke.language.syntax import (
    MAY_SHIFT_TIME,
    MIRRORED,
    Constant,
    Expression,
    Operation,
    Operator,
    Read,
    Slot,
    Subquery,
    Value,
    operation,
)
from fyke.spans import time_of


class Origin(Flag):
    ID = auto()
    TS = auto()
    TIME_TEXT = auto()  # A literal or a parameter in ISO 8601.
    OTHER = auto()


Origins = Mapping[str, Origin]  # By variable.

_OF_KEYS = {"id": Origin.ID, "ts": Origin.TS}
_GIVE_IDS = "id", "startnode", "endnode"
_GATHERING_FUNCTIONS = "min", "max", "collect"
_PASSING_FUNCTIONS = "avg", "reverse", "tointeger", "tofloat"
_CHOOSING = Operator.COALESCE, Operator.LIST, Operator.MAP
_PASSING = Operator.ADD, Operator.SUBTRACT, Operator.AS_NUMBER
_COMPARISONS = *MIRRORED, Operator.UNEQUAL, Operator.IN


def origin_of(expression: Expression, known: Origins) -> Origin:
    def of(*parts: Expression) -> Origin:
        return functools.reduce(operator.or_, (origin_of(part, known) for part in parts), Origin(0))

    spend(1)
    match expression:
        case Constant(value=None):
            return Origin(0)
        case Constant(value=value) if as_times(value) != value:
            return Origin.TIME_TEXT | Origin.OTHER
        case Slot(name=name):
            return known.get(name, Origin.OTHER)
        case Read(key=key):
            return _OF_KEYS.get(key, Origin(0)) | Origin.OTHER
        case Subquery(item=item) if item is not None:
            return of(item)
        case Operation(operator=Operator.PROPERTY, name=key, operands=(owner,)):
            return _OF_KEYS.get(key, Origin(0)) | of(owner) | Origin.OTHER
        case Operation(operator=Operator.LOOK_UP, operands=(owner, _)):
            return Origin.ID | of(owner) | Origin.OTHER
        case Operation(operator=Operator.INDEX | Operator.SLICE, operands=(items, *_)):
            return of(items)
        case Operation(operator=Operator.ADD, name=name) if name == MAY_SHIFT_TIME:
            return Origin.OTHER  # The joined text might spell some other time.
        case Operation(operator=Operator.CASE, operands=operands):
            return of(*operands[1::2], operands[-1])
        case Operation(operator=Operator.EACH, operands=(*_, result)):
            return of(result)
        case Operation(operator=Operator.REDUCE, operands=(*_, start, step)):
            return of(start, step)
        case Operation(operator=sign, name=name, operands=operands):
            if name in _GIVE_IDS and sign is Operator.CALL:
                return Origin.ID
            is_call = sign in (Operator.CALL, Operator.CALL_DISTINCT)
            if sign in _CHOOSING or (is_call and name in _GATHERING_FUNCTIONS):
                return of(*operands)
            if sign in _PASSING or (is_call and name in _PASSING_FUNCTIONS):
                return of(*operands) | Origin.OTHER
    return Origin.OTHER


def is_duration(expression: Expression, durations: Collection[str]) -> bool:
    """Whether the value is surely a `duration()`, one of `durations`, or arithmetic on those."""
    match expression:
        case Constant(is_duration=True) | Operation(operator=Operator.CALL, name="duration"):
            return True
        case Slot(name=name):
            return name in durations
        case Operation(operator=Operator.ADD | Operator.SUBTRACT | Operator.NEGATE):
            return all(is_duration(term, durations) for term in expression.operands)
        case Operation(operator=Operator.MULTIPLY | Operator.DIVIDE):
            return sum(is_duration(factor, durations) for factor in expression.operands) == 1
    return False


def as_times(value: Value) -> Value:
    """The value, with each text that is a time replaced by its milliseconds."""
    items = value if isinstance(value, tuple) else (value,)
    times = [time_of(item) if isinstance(item, str) else None for item in items]
    found = tuple(item if time is None else time for item, time in zip(items, times, strict=True))
    return found if isinstance(value, tuple) else found[0]


def with_times_read(comparison: Operation, known: Origins) -> Operation:
    """Make a comparison of a `ts` with a time given as text compare milliseconds.

    Both sides are converted, since a property named `ts` may hold such text too.
    """
    if comparison.operator not in _COMPARISONS:
        return comparison
    if any(Origin.TS in origin_of(side, known) for side in comparison.operands):
        sides = tuple(_with_shifts_read(side, known) for side in comparison.operands)
        comparison = replace(comparison, operands=sides)
    for one, other in (comparison.operands, comparison.operands[::-1]):
        if Origin.TS in origin_of(one, known) and Origin.TIME_TEXT in origin_of(other, known):
            return replace(comparison, operands=tuple(map(as_time, comparison.operands)))
    return comparison


def _with_shifts_read(side: Expression, known: Origins) -> Expression:
    if not isinstance(side, Operation) or side.operator not in (Operator.ADD, Operator.LIST):
        return side
    operands = [_with_shifts_read(term, known) for term in side.operands]
    if side.name == MAY_SHIFT_TIME:
        operands = [
            as_time(term) if Origin.TIME_TEXT in origin_of(term, known) else term
            for term in operands
        ]
    return replace(side, operands=tuple(operands))


def as_time(expression: Expression) -> Expression:
    if isinstance(expression, Constant):
        return Constant(expression.place, as_times(expression.value))
    return operation(expression.place, Operator.AS_TIME, expression)
