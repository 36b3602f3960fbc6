"""Fold constants and unroll lists of known length, so that a path's conditions reach its edges.

With `hops` written out as `[e1, e2]`, `all(e IN hops WHERE e.x > 0)` becomes two conditions on one
edge each, and `increasing([e IN hops | e.ts])` becomes `e1.ts < e2.ts`.
"""

from collections.abc import Iterator
from dataclasses import replace

from fyke.language.origins import as_times
from fyke.language.syntax import (
    Constant,
    Expression,
    Operation,
    Operator,
    Slot,
    operation,
    parts,
    size_of,
    substituted,
)

NEGATED = "negated"  # Names a `NOT` that was written further out, and so is not in its own text.

_LARGEST = 10_000  # Parts. A larger loop stays a loop.
_SMALL = 1 << 31  # Whole numbers below this cannot overflow.


def _items(expression: Expression) -> tuple[Expression, ...] | None:
    if isinstance(expression, Operation) and expression.operator is Operator.LIST:
        return expression.operands
    return None


def _whole(expression: Expression) -> int | None:
    value = expression.value if isinstance(expression, Constant) else None
    return value if type(value) is int else None


def _has_loop(*expressions: Expression) -> bool:
    operators = {part.operator for part in parts(*expressions) if isinstance(part, Operation)}
    return not operators.isdisjoint([Operator.EACH, Operator.REDUCE])


def folded(expression: Expression) -> Expression:
    if not isinstance(expression, Operation):
        return expression
    inner = replace(expression, operands=tuple(map(folded, expression.operands)))
    match inner.operator, inner.operands:
        case Operator.AS_TIME, (Constant(place, value),):
            return Constant(place, as_times(value))
    return _of_numbers(inner) or _of_list(inner) or inner


def _of_numbers(part: Operation) -> Expression | None:
    numbers = [
        number
        for number in map(_whole, part.operands)
        if number is not None and abs(number) < _SMALL
    ]
    if len(numbers) < len(part.operands):
        return None
    match part.operator, part.name, numbers:
        case Operator.ADD | Operator.SUBTRACT, _, [left, right]:
            return Constant(
                part.place, left + right if part.operator is Operator.ADD else left - right
            )
        case Operator.DIVIDE, _, [left, right] if left >= 0 and right > 0:
            return Constant(part.place, left // right)
        case Operator.CALL, "range", [first, last, 1] if last - first < 256:
            return operation(
                part.place,
                Operator.LIST,
                *(Constant(part.place, number) for number in range(first, last + 1)),
            )
    return None


def _of_list(part: Operation) -> Expression | None:
    place, operands = part.place, part.operands
    match part.operator, operands:
        case Operator.EACH, (Slot(name=name), source, Constant(value=True), result):
            items = _items(source)
            if items is not None and size_of(source) * size_of(result) <= _LARGEST:
                results = [folded(substituted(result, {name: item})) for item in items]
                # A loop that remains would evaluate the item again in each of its rounds.
                if not (any(isinstance(item, Operation) for item in items) and _has_loop(*results)):
                    return operation(place, Operator.LIST, *results)
    if not operands or (items := _items(operands[0])) is None:
        return None
    match part.operator, part.name, [*map(_whole, operands[1:])]:
        case Operator.INDEX | Operator.LOOK_UP, _, [int(at)]:
            return items[at] if -len(items) <= at < len(items) else Constant(place, None)
        case Operator.SLICE, _, [int(low), int(high)]:
            return operation(place, Operator.LIST, *items[low:high])
        case Operator.CALL, "nodes" | "relationships", _:
            return operation(place, Operator.LIST, *items[part.name != "nodes" :: 2])
        case Operator.CALL, "size", _:
            return Constant(place, len(items))
        case Operator.CALL, "any", _:
            return operation(place, Operator.OR, *items) if items else Constant(place, False)
    return None


def conjuncts(condition: Expression, *, wanted: bool = True) -> Iterator[Expression]:
    """Yield conditions that all hold exactly when `condition` has the wanted truth value."""
    match condition:
        case Operation(operator=Operator.NOT, operands=(inner,)):
            found = [*conjuncts(inner, wanted=not wanted)]
            is_same = len(found) == 1 and wanted and found[0] == replace(condition, name=NEGATED)
            yield from [condition] if is_same else found
        case Operation(operator=sign, operands=operands) if sign is (
            Operator.AND if wanted else Operator.OR
        ) or (sign is Operator.OR and len(operands) == 1):
            for operand in operands:
                yield from conjuncts(operand, wanted=wanted)
        case Constant(value=value) if value is wanted:
            return
        case _:
            negated = operation(condition.place, Operator.NOT, condition, name=NEGATED)
            yield condition if wanted else negated
