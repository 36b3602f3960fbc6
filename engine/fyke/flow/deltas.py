"""Buffers of signed rows (deltas) that pass from one stage to the next, ordered by phase.

A step has two phases: what the move of the clock causes, and then the rest (`phase_of`). A row's
cause is the match or input row from which the stage made it.
Layout: a row is its key and then its values, as `packing` writes them.
"""

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.expressions.values import BYTES_PER_CELL, check_row_size
from fyke.native import Byte, Int32, Struct, Vec, entry, interner, kernel, noinline, struct
from fyke.native.interner import PADDING, Interner
from fyke.native.machine import INT_MAX, LOW_HALF, capped_product, checkpoint, sum_overflows
from fyke.native.slices import merge_runs
from fyke.runtime.metering import Position, TooManyRowsError, budgets_for
from fyke.store.model import Store

_AHEAD = 6  # Rows. Taking this many outlasts a cache miss.
_WORK_PER_ROW = 4  # The cost of reading or emitting a row, in units of search work.
_MOST_OVERRUN = limits.WORK_PER_SLICE


@struct
class Delta(Struct):
    phase: int
    diff: int
    start: int
    length: Int32
    key_length: Int32
    record: Int32  # The index in the store's log of some record of this phase.


@struct
class Deltas(Struct):
    items: Vec[Delta]
    data: Vec[Byte]  # It ends in padding.
    row: Vec[Byte]  # The row that is being made.
    cause: Delta  # The latest input of the stage that fills this buffer.
    causes: int  # How many inputs that stage has read, plus the groups that it has emitted.
    work_left: int  # The stage pauses between two causes when this runs out.
    most: int  # The rows allowed for each budget that a phase has (`budgets_for`).
    in_phase: int
    most_in_phase: int
    emitted: int  # All the rows that the buffer has had.

    def clear(self) -> None:
        self.items.truncate(0)
        self.data.truncate(PADDING)

    def position(self) -> Position:
        return Position(self.cause.phase, (id(self), self.causes))


def new_rows() -> Deltas:
    rows = Deltas()
    rows.data.resize(PADDING)
    return rows


@kernel
def take_cause(rows: Deltas, phase: int, record: int, diff: int) -> None:
    """Start on the output of one input row or match."""
    if phase != rows.cause.phase:
        rows.in_phase = rows.most_in_phase = 0
    rows.cause.phase, rows.cause.record, rows.cause.diff = phase, record, diff
    rows.causes, rows.work_left = rows.causes + 1, rows.work_left - _WORK_PER_ROW


@kernel
def check_copies(copies: int) -> int:
    """Refuse a count that overflowed. Counts saturate, so `INT_MAX` means an overflow."""
    if copies == INT_MAX:
        raise QueryLimitError("the number of rows does not fit in a 64-bit integer")
    return copies


@noinline
def _check_limits(rows: Deltas, store: Store) -> None:
    rows.most_in_phase = capped_product(rows.most, budgets_for(store, rows.cause.phase))
    if rows.in_phase > rows.most_in_phase:
        raise TooManyRowsError
    if rows.work_left < -_MOST_OVERRUN:  # One cause has very many rows.
        rows.work_left = 0
        checkpoint()


@kernel
def add_row(rows: Deltas, store: Store, key_length: int, diff: int) -> None:
    """Emit `rows.row` in the phase of its cause. Consecutive equal rows are summed."""
    length, start, cause = len(rows.row), len(rows.data) - PADDING, rows.cause
    check_row_size(length)
    rows.data.stretch(start + length + PADDING)
    rows.data.copy(start, rows.row, 0, length)
    rows.row.truncate(0)
    rows.work_left -= _WORK_PER_ROW + length // BYTES_PER_CELL
    if len(rows.items) > 0:
        last = rows.items[len(rows.items) - 1]
        order = interner.order_bytes(rows.data, last.start, last.length, rows.data, start, length)
        if order == 0 and last.phase == cause.phase and not sum_overflows(last.diff, diff):
            last.diff += diff
            rows.data.resize(start + PADDING)
            return
    added = rows.items.add()
    added.phase, added.record, added.diff = cause.phase, cause.record, diff
    added.start, added.length, added.key_length = start, length, key_length
    rows.in_phase, rows.emitted = rows.in_phase + 1, rows.emitted + 1
    if rows.in_phase > max(rows.most, rows.most_in_phase) or rows.work_left < -_MOST_OVERRUN:
        _check_limits(rows, store)


@entry
def append_rows(rows: Deltas, more: Deltas) -> None:
    """Append rows as they are, with no limit. The cause takes the phase of the earliest."""
    offset, rows.emitted = len(rows.data) - PADDING, rows.emitted + len(more.items)
    if len(more.items) > 0 and (len(rows.items) == 0 or more.items[0].phase < rows.cause.phase):
        rows.cause.phase = more.items[0].phase
    rows.data.resize(offset)
    rows.data.extend(more.data, 0, len(more.data))
    for at in range(len(more.items)):
        rows.items.push(more.items[at])
        rows.items[len(rows.items) - 1].start += offset


@struct
class Order(Struct):
    """Scratch space for sorting."""

    keys: Vec[int]
    spare: Vec[int]
    items: Vec[Delta]


@entry
def sort_by_phase(order: Order, rows: Deltas) -> None:
    """Merge the runs that `append_rows` has left. Rows of one phase keep their order."""
    keys, items = order.keys, order.items
    for at in range(len(rows.items)):
        keys.push(rows.items[at].phase - rows.cause.phase << 32 | at)
    merge_runs(keys, order.spare)
    items.extend(rows.items, 0, len(rows.items))
    for at in range(len(keys)):
        rows.items[at] = items[keys[at] & LOW_HALF]
    keys.truncate(0)
    items.truncate(0)
    order.spare.truncate(0)


@kernel
def values_of(delta: Delta) -> tuple[int, int]:
    """The start and the length of a row's values, which follow its key."""
    return delta.start + delta.key_length, delta.length - delta.key_length


@kernel
def is_left_next(left: Deltas, at_left: int, right: Deltas, at_right: int) -> bool:
    """Choose a join's next row by phase. The right side goes first, so left rows see its end."""
    return at_right == len(right.items) or (
        at_left < len(left.items) and left.items[at_left].phase < right.items[at_right].phase
    )


@kernel
def row_ahead(rows: Deltas, index: int, loads: int) -> Delta:
    """Return the row to prefetch for, if so many loads must follow each other before its turn."""
    return rows.items[min(index + loads * _AHEAD, len(rows.items) - 1)]


@kernel
def prefetch_key(keys: Interner, rows: Deltas, index: int, loads: int) -> None:
    """Prefetch the hash slot for the key of a later row."""
    later = row_ahead(rows, index, loads)
    interner.prefetch(keys, rows.data, later.start, later.key_length)
