"""Operations on numbers. One fails unless its result is a 64-bit integer or a finite float."""

from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER
from fyke.expressions import instructions as codes
from fyke.expressions.values import (
    NO_NUMBER,
    TWO_TO_63,
    WRONG_KIND,
    ZERO_DIVISOR,
    Values,
    fail,
    float_of,
    is_number,
    make,
    make_float,
    refuse,
)
from fyke.native import kernel, machine
from fyke.native.machine import INT_MIN, difference_overflows, product_overflows, sum_overflows


@kernel
def _combine_integers(values: Values, code: int, left: int, right: int) -> int:
    if code == codes.ADD:
        overflows = sum_overflows(left, right)
        return fail(values, NO_NUMBER) if overflows else make(values, INTEGER, left + right)
    if code == codes.SUBTRACT or (code == codes.DIVIDE and right == -1):
        left, right = (left, right) if code == codes.SUBTRACT else (0, left)
        overflows = difference_overflows(left, right)
        return fail(values, NO_NUMBER) if overflows else make(values, INTEGER, left - right)
    if code == codes.MULTIPLY:
        overflows = product_overflows(left, right)
        return fail(values, NO_NUMBER) if overflows else make(values, INTEGER, left * right)
    # Python rounds a quotient down, and Cypher toward zero.
    rest = 0 if right == -1 else left % right
    rest -= right if rest != 0 and (left < 0) != (right < 0) else 0
    return make(values, INTEGER, rest if code == codes.REMAINDER else (left - rest) // right)


@kernel
def combine_numbers(values: Values, code: int, left: int, right: int) -> int:
    one, other = values.cells[left], values.cells[right]
    if not (is_number(one) and is_number(other)):
        return fail(values, WRONG_KIND)
    if (code == codes.DIVIDE or code == codes.REMAINDER) and float_of(other) == 0:
        return fail(values, ZERO_DIVISOR)
    if one.kind == INTEGER and other.kind == INTEGER and code != codes.POWER:
        return _combine_integers(values, code, one.value, other.value)
    first, second = float_of(one), float_of(other)
    if code == codes.ADD or code == codes.SUBTRACT:
        return make_float(values, first + second if code == codes.ADD else first - second)
    if code == codes.MULTIPLY or code == codes.DIVIDE:
        return make_float(values, first * second if code == codes.MULTIPLY else first / second)
    if code == codes.POWER:
        return make_float(values, machine.power(first, second))
    return make_float(values, machine.remainder(first, second))


@kernel
def _float_function(code: int, number: float) -> float:
    if code == codes.CEIL or code == codes.FLOOR or code == codes.ROUND:
        below = machine.floor(number) + 0.0  # The sum is never a negative zero.
        goes_up = number > below if code == codes.CEIL else number - below >= 0.5
        return below + 1.0 if goes_up and code != codes.FLOOR else below
    if code == codes.SQRT or code == codes.EXP:
        return machine.sqrt(number) if code == codes.SQRT else machine.exp(number)
    if code == codes.LOG or code == codes.LOG10:
        return machine.log(number) if code == codes.LOG else machine.log10(number)
    return -number if code == codes.NEGATE else abs(number) if code == codes.ABS else number


@kernel
def apply_to_number(values: Values, code: int, at: int) -> int:
    cell = values.cells[at]
    if cell.kind == BOOLEAN and code == codes.TO_INTEGER:
        return make(values, INTEGER, cell.value)
    if not is_number(cell):
        return refuse(values, at)
    number = float_of(cell)
    if code == codes.SIGN:
        return make(values, INTEGER, int(number > 0) - int(number < 0))
    if code == codes.TO_INTEGER and cell.kind == FLOAT:
        fits = -TWO_TO_63 <= number < TWO_TO_63
        return make(values, INTEGER, int(number)) if fits else fail(values, NO_NUMBER)
    if code == codes.AS_NUMBER or code == codes.TO_INTEGER:
        return at
    if cell.kind == FLOAT or code > codes.ABS:
        return make_float(values, _float_function(code, number))
    if code == codes.ABS and cell.value >= 0:
        return at
    return fail(values, NO_NUMBER) if cell.value == INT_MIN else make(values, INTEGER, -cell.value)
