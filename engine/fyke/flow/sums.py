"""Exact sums of integers and floats, so that a sum does not depend on the order of its updates.

Layout: a sum is a fixed-point number in limbs of 32 bits. It stores only the range of limbs that
its terms have reached. The last limb has the sign.
Cost: the few limbs that everyday amounts span, and at most 70.
"""

from fyke.events.msgpack import FLOAT
from fyke.expressions.values import Value
from fyke.native import Int32, Struct, Vec, kernel, machine, pool, struct
from fyke.native.machine import LOW_HALF, leading_zeros, shift_right
from fyke.native.pool import Pool

_ONES = 34  # The limb of the units. Those below reach past the smallest float, which is 2**-1074.
_FRACTION_BITS, _LEAST_EXPONENT = 52, -1074
_PIECE_BITS = 15  # A count of copies is cut into pieces, whose products with a limb have 47 bits.


@struct
class Sum(Struct):
    start: Int32
    lowest: Int32
    size: Int32


@struct
class Sums(Struct):
    limbs: Vec[int]
    space: Pool
    magnitude: Vec[int]  # Room for the limbs of one sum, without its sign.


@kernel
def forget(sums: Sums, total: Sum) -> None:
    if total.size != 0:
        pool.give_back(sums.space, total.start, total.size)
    total.size = 0


@kernel
def _reach(sums: Sums, total: Sum, lowest: int, stop: int) -> None:
    """Widen a sum to include the limbs from `lowest` to `stop`."""
    if total.size != 0:
        lowest, stop = min(lowest, total.lowest), max(stop, total.lowest + total.size)
    if stop - lowest != total.size:
        start = pool.take(sums.space, stop - lowest)
        sums.limbs.resize(sums.space.last + 1)
        for at in range(stop - lowest):
            old = lowest + at - total.lowest
            sums.limbs[start + at] = sums.limbs[total.start + old] if 0 <= old < total.size else 0
        forget(sums, total)
        total.start, total.lowest, total.size = start, lowest, stop - lowest


@kernel
def _add_bits(sums: Sums, total: Sum, bits: int, position: int, sign: int) -> None:
    limb, shift = position >> 5, position & 31
    _reach(sums, total, limb, limb + 3)
    at, rest = total.start + limb - total.lowest, bits >> 32 - shift
    sums.limbs[at] += sign * (bits << shift & LOW_HALF)
    sums.limbs[at + 1] += sign * (rest & LOW_HALF)
    sums.limbs[at + 2] += sign * (rest >> 32)


@kernel
def _carry(limbs: Vec[int], first: int, stop: int) -> None:
    for at in range(first, stop - 1):
        limbs[at + 1] += limbs[at] >> 32
        limbs[at] &= LOW_HALF


@kernel
def add_term(sums: Sums, total: Sum, term: Value, copies: int) -> None:
    # The smallest integer is its own negative, and is read without its sign below.
    size, position = -term.value if term.value < 0 else term.value, 32 * _ONES
    if term.kind == FLOAT:
        exponent = term.value >> _FRACTION_BITS & 0x7FF
        size = term.value & (1 << _FRACTION_BITS) - 1 | int(exponent != 0) << _FRACTION_BITS
        position += _LEAST_EXPONENT + max(exponent - 1, 0)
    sign, copies = -1 if (term.value < 0) != (copies < 0) else 1, abs(copies)
    while copies != 0 and size != 0:
        piece = copies & (1 << _PIECE_BITS) - 1
        _add_bits(sums, total, (size & LOW_HALF) * piece, position, sign)
        _add_bits(sums, total, shift_right(size, 32) * piece, position + 32, sign)
        copies, position = copies >> _PIECE_BITS, position + _PIECE_BITS
    _carry(sums.limbs, total.start, total.start + total.size)


@kernel
def _magnitude(sums: Sums, total: Sum) -> int:
    """Fill `magnitude` with a sum's limbs, with no leading zeros. Return its sign."""
    limbs = sums.magnitude
    limbs.clear()
    sign = -1 if total.size != 0 and sums.limbs[total.start + total.size - 1] < 0 else 1
    for at in range(total.start, total.start + total.size):
        limbs.push(sign * sums.limbs[at])
    limbs.push(0)
    _carry(limbs, 0, len(limbs))
    while len(limbs) > 0 and limbs[len(limbs) - 1] == 0:
        limbs.pop()
    return sign


@kernel
def _limb(sums: Sums, at: int) -> int:
    return sums.magnitude[at] if 0 <= at < len(sums.magnitude) else 0


@kernel
def as_integer(sums: Sums, total: Sum) -> tuple[bool, int]:
    """Whether a sum of integers fits in 64 bits, and if so its value."""
    sign, ones = _magnitude(sums, total), _ONES - total.lowest
    size = _limb(sums, ones + 1) << 32 | _limb(sums, ones)
    fits = len(sums.magnitude) <= max(0, ones + 2) and (size >= 0 or (sign < 0 and size << 1 == 0))
    return fits, size if sign > 0 or size < 0 else -size


@kernel
def as_float(sums: Sums, total: Sum) -> float:
    """The nearest float, or an infinity."""
    sign, top = _magnitude(sums, total), len(sums.magnitude) - 1
    if top < 0:
        return 0.0
    # The top 63 bits, with the last set if any below is, round as the whole number would.
    shift = leading_zeros(_limb(sums, top)) - 32
    bits = (_limb(sums, top) << 32 | _limb(sums, top - 1)) << shift
    bits |= _limb(sums, top - 2) >> 32 - shift
    rest = bits & 1 | _limb(sums, top - 2) << shift & LOW_HALF
    for at in range(top - 2):
        rest |= sums.magnitude[at]
    exponent = 32 * (total.lowest + top - 1 - _ONES) - shift + 1
    half = float(exponent >> 1)  # 2**exponent might not fit in a float, so scale twice.
    size = float(shift_right(bits, 1) | int(rest != 0))
    return sign * size * machine.power(2.0, half) * machine.power(2.0, exponent - half)
