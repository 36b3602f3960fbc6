"""Hand a shared flow's rows to its members. Each takes those that its constant accepts.

If the members differ in a constant, each row ends in a list of the values that it is compared with.
Layout: the constants are sorted, so those that accept a row are a range.
Cost: a binary search for each value. If no row has two constants, as with equalities, a member then
reads only its own rows. Otherwise each member that has any reads every row's range.
"""

from fyke.flow.deltas import Deltas, add_row, take_cause, values_of
from fyke.flow.packing import unpack
from fyke.native import Int32, Struct, Vec, entry, kernel, struct
from fyke.native.interner import PADDING
from fyke.rows.demultiplexing import Demultiplexer, members_for
from fyke.store.model import Store


@struct
class Accepted(Struct):
    first: Int32
    stop: Int32
    next: Int32  # The next row that those constants may accept.


@struct
class Dispatch(Struct):
    rows: Deltas
    accepted: Vec[Accepted]  # By row, the range of the constants that accept it.
    changes: Vec[Int32]  # By constant, how many more rows it accepts than the one before.
    first_rows: Vec[Int32]  # By constant, the first row that it may accept.
    concerned: Vec[Int32]  # The constants that accept any row.


@struct
class Inbox(Struct):
    constant: int
    taken: int  # The next row to read, or -1 before the first.


@kernel
def _take_values(demux: Demultiplexer, store: Store, rows: Deltas, index: int) -> tuple[int, int]:
    """Cut a row's last value off, and return the range of constants that accept all its items."""
    delta, values, constants = rows.items[index], demux.program.values, demux.program.constants
    at = last = values_of(delta)[0]
    while at < delta.start + delta.length:
        values.cells.truncate(constants)
        values.text.truncate(PADDING)
        last, at = at, unpack(values, rows.data, at)
    delta.length = last - delta.start
    first, stop, item = 0, values.cells[demux.constants].value, constants + 1
    for _ in range(values.cells[constants].value):
        low, high = members_for(demux, store, item)
        first, stop, item = max(first, low), min(stop, high), item + values.cells[item].width
    return first, max(first, stop)


@kernel
def _link_rows(dispatch: Dispatch, has_ranges: bool) -> None:
    rows, first_rows = dispatch.accepted, dispatch.first_rows
    first_rows.resize(len(dispatch.changes))
    for constant in range(len(first_rows)):
        first_rows[constant] = 0 if has_ranges else len(rows)
    for index in range(len(rows) - 1, -1, -1):
        row = rows[index]
        if has_ranges:
            row.next = index + 1
        elif row.first < row.stop:
            row.next, first_rows[row.first] = first_rows[row.first], index


@entry
def dispatch_rows(dispatch: Dispatch, demux: Demultiplexer, store: Store, has_values: bool) -> None:
    changes, count, has_ranges = dispatch.changes, 0, False
    changes.clear()
    changes.resize(demux.program.values.cells[demux.constants].value + 1)
    dispatch.accepted.truncate(0)
    dispatch.concerned.clear()
    for index in range(len(dispatch.rows.items)):
        first, stop = _take_values(demux, store, dispatch.rows, index) if has_values else (0, 1)
        accepted = dispatch.accepted.add()
        accepted.first, accepted.stop = (
            first,
            stop if dispatch.rows.items[index].diff != 0 else first,
        )
        changes[first] += 1
        changes[accepted.stop] -= 1
        has_ranges |= stop - first > 1
    _link_rows(dispatch, has_ranges)
    for constant in range(len(changes)):
        count += changes[constant]
        if count != 0:
            dispatch.concerned.push(constant)


@entry
def receive_rows(
    dispatch: Dispatch, inbox: Inbox, store: Store, last_phase: int, out: Deltas
) -> bool:
    """Copy a member's rows up to a phase. Return True when done, and False after a pause."""
    rows = dispatch.rows
    if inbox.taken < 0 and len(rows.items) > 0:
        inbox.taken = dispatch.first_rows[inbox.constant]
    while 0 <= inbox.taken < len(rows.items):
        accepted = dispatch.accepted[inbox.taken]
        if accepted.first <= inbox.constant < accepted.stop:
            delta = rows.items[inbox.taken]
            if delta.phase > last_phase or out.work_left <= 0:
                return delta.phase > last_phase
            take_cause(out, delta.phase, delta.record, delta.diff)
            out.row.extend(rows.data, delta.start, delta.length)
            add_row(out, store, delta.key_length, delta.diff)
        inbox.taken = accepted.next
    return True
