"""Decide whether every node or edge that passes one test also passes another.

A yes is always right. The answer is complete for labels, and for conjunctions of comparisons of a
value with constants, taken one comparison at a time. Other conditions must be written alike.
"""

import operator
from collections.abc import Callable
from typing import Any

from fyke.language.effort import spend
from fyke.language.paths import Test
from fyke.language.syntax import MIRRORED, Aspect, Constant, Expression, Operation, Operator, Read

_HOLDS: dict[Operator, Callable[[Any, Any], bool]] = {
    Operator.EQUAL: operator.eq,
    Operator.UNEQUAL: operator.ne,
    Operator.LESS: operator.lt,
    Operator.AT_MOST: operator.le,
    Operator.GREATER: operator.gt,
    Operator.AT_LEAST: operator.ge,
}
_STRICT = {Operator.AT_MOST: Operator.LESS, Operator.AT_LEAST: Operator.GREATER}


def implies(known: Test, wanted: Test) -> bool:
    spend(1 + len(known.labels) * len(wanted.labels))
    has_labels = all(
        any(set(held) <= set(names) for held in known.labels) for names in wanted.labels
    )
    return has_labels and all(
        any(_follows(fact, condition) for fact in known.conditions)
        for condition in wanted.conditions
    )


def _follows(fact: Expression, condition: Expression) -> bool:
    spend(1)
    if fact == condition:
        return True
    if not isinstance(fact, Operation) or not isinstance(condition, Operation):
        return False
    if fact.operator is Operator.OR:
        return all(_follows(case, condition) for case in fact.operands)
    if condition.operator is Operator.AND:
        return all(_follows(fact, part) for part in condition.operands)
    if condition.operator is Operator.OR:
        return any(_follows(fact, case) for case in condition.operands)
    if fact.operator is Operator.AND:
        return any(_follows(part, condition) for part in fact.operands)
    known = _comparisons(fact)
    match condition:
        case Operation(
            operator=Operator.NOT, operands=(Operation(operator=Operator.IS_NULL) as test,)
        ):
            return bool(known) and known[0][0] == test.operands[0]
    wanted = _comparisons(condition)
    spend(len(known) + len(wanted))
    return bool(known) and all(any(_narrower(*given, *goal) for goal in wanted) for given in known)


def _comparisons(condition: Operation) -> list[tuple[Expression, Operator, Any]]:
    """The condition as alternative comparisons with constants, or none if it has another form."""
    sign, operands = condition.operator, condition.operands
    if sign in _HOLDS and isinstance(operands[0], Constant):
        sign, operands = MIRRORED.get(sign, sign), operands[::-1]
    match operands:
        case (read, Constant(value=tuple(items))) if sign is Operator.IN:
            return [(read, Operator.EQUAL, item) for item in items if item is not None]
        case (read, Constant(value=str() | int() | float() as value)) if sign in _HOLDS:
            return [(read, sign, value)]
    return []


def _narrower(
    read: Expression,
    sign: Operator,
    value: Any,
    other_read: Expression,
    other_sign: Operator,
    bound: Any,
) -> bool:
    spend(2)
    kinds = {float if type(constant) is int else type(constant) for constant in (value, bound)}
    if read != other_read or len(kinds) > 1:
        return False
    is_element = isinstance(read, Read) and read.aspect is Aspect.ITSELF
    if is_element and other_sign not in (Operator.EQUAL, Operator.UNEQUAL):
        return False  # A node equals its id, but has no order against a text.
    if sign is Operator.EQUAL:
        return _HOLDS[other_sign](value, bound)
    if sign is Operator.UNEQUAL or other_sign is Operator.EQUAL:
        return sign is other_sign and bool(value == bound)
    side = _STRICT.get(sign, sign)
    if other_sign is not Operator.UNEQUAL and _STRICT.get(other_sign, other_sign) is not side:
        return False
    return _HOLDS[side](value, bound) or (value == bound and (sign is side or sign is other_sign))
