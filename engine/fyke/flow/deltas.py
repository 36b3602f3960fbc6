"""Signed rows on their way from one stage to the next, in the order of their phases.

A phase is half a step: first what the move of the clock causes, and then the rest (`phase_of`).
Layout: a row is its key and then its values, as `packing` writes them.
"""

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.expressions.values import BYTES_PER_CELL, check_row_size
from fyke.native import Byte, Int32, Struct, Vec, interner, kernel, noinline, struct
from fyke.native.interner import PADDING, Interner
from fyke.native.machine import INT_MAX, capped_product, checkpoint, sum_overflows
from fyke.runtime.metering import Position, TooManyRowsError, budgets_for
from fyke.store.model import Store

_AHEAD = 6  # Rows.
_WORK_PER_ROW = 4  # In units of search, to take one in or to give one out.
_MOST_OVERRUN = limits.WORK_PER_SLICE


@struct
class Delta(Struct):
    phase: int
    diff: int
    start: int
    length: Int32
    key_length: Int32
    record: Int32  # The place in the store's log of a change of its phase.


@struct
class Deltas(Struct):
    items: Vec[Delta]
    data: Vec[Byte]  # It ends in padding.
    row: Vec[Byte]  # The one that is being made.
    cause: Delta  # What the stage that makes them has last taken in.
    causes: int  # How many it has taken in, or given out as groups.
    work_left: int  # That stage pauses between two causes, once there is none.
    most: int  # Rows for each of a phase's budgets.
    in_phase: int
    most_in_phase: int

    def clear(self) -> None:
        self.items.truncate(0)
        self.data.truncate(PADDING)

    def position(self) -> Position:
        return Position(self.cause.phase, (id(self), self.causes))


@kernel
def take_cause(rows: Deltas, phase: int, record: int, diff: int) -> None:
    """Begin on the rows that follow from one row or match."""
    if phase != rows.cause.phase:
        rows.in_phase = rows.most_in_phase = 0
    rows.cause.phase, rows.cause.record, rows.cause.diff = phase, record, diff
    rows.causes, rows.work_left = rows.causes + 1, rows.work_left - _WORK_PER_ROW


@kernel
def check_copies(copies: int) -> int:
    """Sums and products of copies are capped, so the cap itself means an overflow."""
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
    """Add `rows.row`, in the phase of its cause. Copies that come together are summed."""
    length, start, cause = len(rows.row), len(rows.data) - PADDING, rows.cause
    check_row_size(length)
    rows.data.resize(start + length + PADDING)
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
    rows.in_phase += 1
    if rows.in_phase > max(rows.most, rows.most_in_phase) or rows.work_left < -_MOST_OVERRUN:
        _check_limits(rows, store)


@kernel
def values_of(delta: Delta) -> tuple[int, int]:
    """The start and the length of what follows its key."""
    return delta.start + delta.key_length, delta.length - delta.key_length


@kernel
def prefetch_key(keys: Interner, rows: Deltas, index: int) -> None:
    """Start looking up the key of a row that comes a little after this one."""
    later = rows.items[min(index + _AHEAD, len(rows.items) - 1)]
    interner.prefetch(keys, rows.data, later.start, later.key_length)
