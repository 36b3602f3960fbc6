"""Derive constant bounds from conditions, so that rows are rejected as early as possible.

From `t.amount >= 5000` and `0.9 * t.amount <= u.amount` follows `u.amount >= 4500.0`. Rounding
keeps the order of products, so the new condition rejects no row that the two others let through.
"""

from collections.abc import Iterator, Sequence

from fyke.language.syntax import Constant, Expression, Operation, Operator, Place, Slot, operation

IMPLIED = "implied"  # The name of such a condition.

_EXACT = 1 << 53  # Below this, integers and floats round alike.
_RISING = Operator.LESS, Operator.AT_MOST
_FALLING = Operator.GREATER, Operator.AT_LEAST
Pair = tuple[Expression, Expression, Place]  # Two sides, and the comparison that has them.
Term = tuple[float, Expression]  # A positive factor, and a property.


def is_implied(condition: Expression) -> bool:
    return isinstance(condition, Operation) and condition.name == IMPLIED


def _number(expression: Expression) -> float | None:
    value = expression.value if isinstance(expression, Constant) else None
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _EXACT:
        return value
    return None


def _is_property(expression: Expression) -> bool:
    match expression:
        case Operation(operator=Operator.PROPERTY, operands=(Slot(),), name=key):
            return key != "id"  # Two ids compare as text, and each with a number as a number.
    return False


def _term(expression: Expression) -> Term | None:
    if isinstance(expression, Operation) and expression.operator is Operator.MULTIPLY:
        for one, other in (expression.operands, expression.operands[::-1]):
            if (factor := _number(one)) and factor > 0 and _is_property(other):
                return factor, other
    return (1, expression) if _is_property(expression) else None


def _propagated(pairs: list[Pair], sign: Operator) -> Iterator[Expression]:
    """Pass each pair's bound on from its first side to its second. `sign` orders the two."""
    bounds = {second: bound for first, second, _ in pairs if (bound := _number(first)) is not None}
    for first, second, place in pairs:
        term = _term(first)
        if term and term[1] in bounds and second not in bounds and _is_property(second):
            bound = term[0] * bounds[term[1]]
            if abs(bound) < _EXACT:
                bounds[second] = bound
                # The bound fails where the comparison would, so it takes that place in the text.
                yield operation(place, sign, Constant(place, bound), second, name=IMPLIED)


def _rising(conditions: Sequence[Expression]) -> Iterator[Pair]:
    """The lesser and the greater side of each comparison."""
    for test in conditions:
        if isinstance(test, Operation) and test.operator in (*_RISING, *_FALLING):
            low, high = test.operands if test.operator in _RISING else test.operands[::-1]
            yield low, high, test.place


def implied_bounds(conditions: Sequence[Expression]) -> list[Expression]:
    """Bounds that follow from these conditions, for properties that have none on that side."""
    rising = [*_rising(conditions)]
    falling = [(high, low, place) for low, high, place in rising]
    return [*_propagated(rising, Operator.AT_MOST), *_propagated(falling, Operator.AT_LEAST)]


def lower_bound(counts: Sequence[Expression], conditions: Sequence[Expression]) -> float:
    """A number that one of these counts reaches wherever the conditions hold."""
    return max(
        (_number(low) or 0 for low, high, _ in _rising(conditions) if high in counts), default=0
    )
