"""Signed rows on their way from one stage to the next, in the order of their ticks.

A tick is half a step: first what the move of the clock causes, and then the rest (`tick_of`).
Layout: a row is its key and then its values, as `packing` writes them.
"""

from fyke.native import Byte, Int32, Struct, Vec, interner, kernel, struct
from fyke.native.interner import PADDING, Interner
from fyke.native.machine import sum_overflows

FIRST_BUILD = 0  # The tick of the rows that a query starts with.

_AHEAD = 6  # Rows.


@struct
class Delta(Struct):
    tick: int
    diff: int
    start: int
    length: Int32
    key_length: Int32
    change: Int32  # The place in the store's log of a change of its tick.


@struct
class Deltas(Struct):
    items: Vec[Delta]
    data: Vec[Byte]  # It ends in padding.
    row: Vec[Byte]  # The one that is being made.
    most: int  # Rows in one step.
    most_bytes: int  # Of all of them.
    in_step: int
    # Whether the last row passed one of those limits, or its step has too many copies of one.
    is_cut: bool

    def clear(self) -> None:
        self.items.clear()
        self.data.resize(PADDING)


@kernel
def add_row(rows: Deltas, cause: Delta, key_length: int, diff: int) -> None:
    """Add `rows.row`, in the tick of its cause. Copies that come together are summed."""
    length, start = len(rows.row), len(rows.data) - PADDING
    rows.data.resize(start + length + PADDING)
    rows.data.copy(start, rows.row, 0, length)
    rows.row.clear()
    if len(rows.items) == 0 or rows.items[len(rows.items) - 1].tick >> 1 != cause.tick >> 1:
        rows.in_step = 0
    else:
        last = rows.items[len(rows.items) - 1]
        is_same = (
            interner.order_bytes(rows.data, last.start, last.length, rows.data, start, length) == 0
        )
        if is_same and last.tick == cause.tick and not sum_overflows(last.diff, diff):
            last.diff += diff
            rows.data.resize(start + PADDING)
            return
    added = rows.items.add()
    added.tick, added.change, added.diff = cause.tick, cause.change, diff
    added.start, added.length, added.key_length = start, length, key_length
    rows.in_step += 1
    rows.is_cut |= rows.in_step > rows.most or len(rows.data) > rows.most_bytes


@kernel
def values_of(delta: Delta) -> tuple[int, int]:
    """The start and the length of what follows its key."""
    return delta.start + delta.key_length, delta.length - delta.key_length


@kernel
def prefetch_key(keys: Interner, rows: Deltas, index: int) -> None:
    """Start looking up the key of a row that comes a little after this one."""
    later = rows.items[min(index + _AHEAD, len(rows.items) - 1)]
    interner.prefetch(keys, rows.data, later.start, later.key_length)
