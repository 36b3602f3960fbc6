"""Operations on text that need no Unicode tables. `hosted` has the rest.

A numeral is a text that spells an integer. An id compares with numbers only if it is a numeral.
Invariant: each integer has one numeral, so `007`, `+7` and `-0` are not numerals. A numeral may
have any number of digits, and is compared exactly.
Cost: linear in the text.
"""

from fyke import limits
from fyke.events.msgpack import FLOAT
from fyke.expressions import instructions as codes
from fyke.expressions.values import (
    BYTES_PER_CELL,
    PAST_LIMIT,
    TWO_TO_63,
    Value,
    Values,
    fail,
    float_of,
    make_text,
    spend,
    text_of,
)
from fyke.native import Byte, Vec, interner, kernel, machine
from fyke.native.digits import write_int
from fyke.native.interner import PADDING
from fyke.native.machine import INT_MIN, difference_overflows, product_overflows
from fyke.store.model import Store

_MOST_BYTES = limits.MAX_VALUE_BYTES

NO_NUMERAL, FITS, TOO_LARGE = range(3)  # The last two say whether 64 bits hold its integer.

_ZERO, _MINUS = b"0-"
_FRACTION_BITS, _BIAS = 52, 1023
_MOST_DOUBLINGS = 56  # In one pass, so that a digit and its carry fit in 63 bits.


@kernel
def length_of(values: Values, store: Store, at: int) -> int:
    """The length of a text in code points."""
    data, start, length = text_of(values, store, values.cells[at])
    spend(values, length // 4)
    count = 0
    for index in range(start, start + length):
        count += data[index] & 0xC0 != 0x80
    return count


@kernel
def spell_integer(values: Values, integer: int) -> int:
    values.digits.clear()
    write_int(values.digits, integer)
    return make_text(values, values.digits, 0, len(values.digits))


@kernel
def join_texts(values: Values, store: Store, left: int, right: int) -> int:
    data, start, length = text_of(values, store, values.cells[left])
    other, other_start, other_length = text_of(values, store, values.cells[right])
    if length + other_length > _MOST_BYTES:
        return fail(values, PAST_LIMIT)
    joined = make_text(values, data, start, length)
    make_text(values, other, other_start, other_length)
    values.cells[joined].value += other_length
    return joined


@kernel
def has_part(values: Values, store: Store, code: int, whole: int, part: int) -> bool:
    data, start, length = text_of(values, store, values.cells[whole])
    wanted, wanted_start, size = text_of(values, store, values.cells[part])
    if size > length:
        return False
    if code == codes.CONTAINS:
        spend(values, length)
        return machine.has_bytes(data, start, length, wanted, wanted_start, size)
    spend(values, size // BYTES_PER_CELL)
    start += length - size if code == codes.ENDS_WITH else 0
    return interner.order_bytes(data, start, size, wanted, wanted_start, size) == 0


@kernel
def read_numeral(values: Values, store: Store, cell: Value) -> tuple[int, int]:
    """Return `NO_NUMERAL`, or `FITS` and the integer, or `TOO_LARGE` and the sign."""
    data, start, length = text_of(values, store, cell)
    is_negative = length > 1 and data[start] == _MINUS
    if length == 0 or (length > 1 and data[start + is_negative] == _ZERO):
        return NO_NUMERAL, 0
    negated, fits = 0, True  # It is summed negated, since -INT_MIN overflows.
    for at in range(start + is_negative, start + length):
        digit = data[at] - _ZERO
        if not 0 <= digit <= 9:
            return NO_NUMERAL, 0
        fits = fits and not product_overflows(negated, 10)
        fits = fits and not difference_overflows(10 * negated, digit)
        negated = 10 * negated - digit if fits else 0
    if fits and (is_negative or negated != INT_MIN):
        return FITS, negated if is_negative else -negated
    spend(values, length)
    return TOO_LARGE, -1 if is_negative else 1


@kernel
def is_large_float(cell: Value) -> bool:
    """Whether a value is a float beyond the 64-bit integers. All such floats are whole."""
    return cell.kind == FLOAT and not -TWO_TO_63 <= float_of(cell) < TWO_TO_63


@kernel
def _double(digits: Vec[Byte], first: int, times: int) -> None:
    carry = 0
    for at in range(len(digits) - 1, first - 1, -1):
        carry += digits[at] - _ZERO << times
        digits[at], carry = _ZERO + carry % 10, carry // 10
    while carry != 0:
        digits.push(0)
        digits.copy(first + 1, digits, first, len(digits) - 1 - first)
        digits[first], carry = _ZERO + carry % 10, carry // 10


@kernel
def spell_large_float(values: Values, number: float) -> int:
    """Write a large float's numeral into `values.digits`, and return the numeral's length."""
    digits, bits = values.digits, machine.bits_of_float(abs(number))
    significand = bits & (1 << _FRACTION_BITS) - 1 | 1 << _FRACTION_BITS
    exponent = (bits >> _FRACTION_BITS) - _BIAS - _FRACTION_BITS
    digits.clear()
    write_int(digits, -significand if number < 0 else significand)
    for done in range(0, exponent, _MOST_DOUBLINGS):
        _double(digits, int(number < 0), min(exponent - done, _MOST_DOUBLINGS))
        spend(values, len(digits))
    digits.resize(len(digits) + PADDING)
    return len(digits) - PADDING


@kernel
def order_large(values: Values, store: Store, numeral: Value, sign: int, number: Value) -> int:
    """Order a numeral that is `TOO_LARGE` and a number."""
    if not is_large_float(number) or (float_of(number) < 0) != (sign < 0):
        return sign
    data, start, length = text_of(values, store, numeral)
    size = spell_large_float(values, float_of(number))
    order = length - size
    if order == 0:
        order = interner.order_bytes(data, start, length, values.digits, 0, size)
    return sign * (int(order > 0) - int(order < 0))
