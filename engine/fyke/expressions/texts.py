"""The operations on text that need no tables. `hosted` has the rest.

Cost: linear in the text.
"""

from fyke import limits
from fyke.expressions import instructions as codes
from fyke.expressions.values import (
    BYTES_PER_CELL,
    PAST_LIMIT,
    Values,
    fail,
    make_text,
    spend,
    text_of,
)
from fyke.native import interner, kernel
from fyke.native.digits import write_int
from fyke.native.machine import has_bytes
from fyke.store.model import Store

_MOST_BYTES = limits.MAX_VALUE_BYTES


@kernel
def length_of(values: Values, store: Store, at: int) -> int:
    """In code points."""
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
        return has_bytes(data, start, length, wanted, wanted_start, size)
    spend(values, size // BYTES_PER_CELL)
    start += length - size if code == codes.ENDS_WITH else 0
    return interner.order_bytes(data, start, size, wanted, wanted_start, size) == 0
