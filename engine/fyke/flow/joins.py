"""Join two streams of signed rows on their keys: a symmetric hash join.

An outer join pads an unmatched left row with nulls. A mark join appends a boolean that says whether
the left row has a match.
Layout: each key has a chain for each side, which links that side's distinct rows and their counts.
Rows that consist of their key alone are only counted.
Invariant: a row is joined with the other side as it stands, and then added to its own side. So each
pair is emitted once, by the row that arrives last, and retracted by the row that leaves first.
Cost: linear in the output. A right row that changes no mark costs a constant.
"""

from fyke.events.msgpack import BOOLEAN, NULL
from fyke.flow import deltas
from fyke.flow.deltas import Delta, Deltas, add_row, check_copies, values_of
from fyke.flow.multisets import Multisets, add_copies, data_of
from fyke.flow.packing import write_number
from fyke.language.plan.logical import JoinMode
from fyke.native import Byte, Int32, Struct, Vec, entry, interner, kernel, struct
from fyke.native.interner import Interner
from fyke.native.machine import capped_product, capped_sum
from fyke.store.model import Store

_OUTER, _MARK = JoinMode.OUTER.value, JoinMode.MARK.value
_LEFT, _RIGHT = 0, 1
_BARE = -1  # Stands for the number of a row that has only a key.


@struct
class Chain(Struct):
    total: int
    first: Int32  # Zero if its rows have no values.


@struct
class Link(Struct):
    next: Int32
    previous: Int32


@struct
class Join(Struct):
    mode: int
    right_width: int
    keys: Interner
    chains: Vec[Chain]  # By key and side.
    rows: Multisets  # A row's owner is its chain.
    links: Vec[Link]
    # Where to resume in each input after a pause.
    taken_left: int
    taken_right: int


@kernel
def _first(join: Join, chain: int) -> int:
    head = join.chains[chain]
    return _BARE if head.first == 0 and head.total != 0 else head.first


@kernel
def _next(join: Join, row: int) -> int:
    return 0 if row == _BARE else join.links[row].next


@kernel
def _write(join: Join, chain: int, row: int, text: Vec[Byte]) -> int:
    """Append a stored row's values to `text`, and return its number of copies."""
    if row == _BARE:
        return join.chains[chain].total
    start, length = data_of(join.rows, row)
    text.extend(join.rows.distinct.data, start, length)
    return join.rows.counts[row]


@kernel
def _write_absence(join: Join, is_absent: bool, text: Vec[Byte]) -> None:
    """Append the boolean of a mark join, or else a null for each right column."""
    for _ in range(1 if join.mode == _MARK else join.right_width):
        text.push(BOOLEAN if join.mode == _MARK else NULL)
        write_number(text, int(not is_absent))


@kernel
def _take_left(
    join: Join, store: Store, rows: Deltas, delta: Delta, right: int, out: Deltas
) -> None:
    (start, length), is_alone = values_of(delta), join.chains[right].total == 0
    if join.mode == _MARK or (join.mode == _OUTER and is_alone):
        out.row.extend(rows.data, start, length)
        _write_absence(join, is_alone, out.row)
        add_row(out, store, 0, delta.diff)
        return
    row = _first(join, right)
    while row != 0:
        out.row.extend(rows.data, start, length)
        copies = _write(join, right, row, out.row)
        add_row(out, store, 0, check_copies(capped_product(copies, delta.diff)))
        row = _next(join, row)


@kernel
def _take_right(
    join: Join, store: Store, rows: Deltas, delta: Delta, left: int, out: Deltas
) -> None:
    (start, length), total = values_of(delta), join.chains[left + _RIGHT].total
    # 1 if the left rows have just lost their last match, and -1 if they have got their first.
    alone = int(total + delta.diff == 0) - int(total == 0)
    row = _first(join, left) if join.mode != _MARK or alone != 0 else 0
    while row != 0:
        if alone != 0 and (join.mode == _OUTER or join.mode == _MARK):
            copies = _write(join, left, row, out.row)
            _write_absence(join, True, out.row)
            add_row(out, store, 0, alone * copies)
        copies, diff = _write(join, left, row, out.row), delta.diff
        if join.mode == _MARK:
            _write_absence(join, False, out.row)
            diff = -alone
        out.row.extend(rows.data, start, length)
        add_row(out, store, 0, check_copies(capped_product(copies, diff)))
        row = _next(join, row)


@kernel
def _keep(join: Join, rows: Deltas, delta: Delta, chain: int) -> None:
    (start, length), head, links = values_of(delta), join.chains[chain], join.links
    head.total = check_copies(capped_sum(head.total, delta.diff))
    if length == 0:
        return
    row, copies = add_copies(join.rows, chain, rows.data, start, length, delta.diff)
    links.resize(len(join.rows.counts))
    if copies == 0:
        links[links[row].next].previous = links[row].previous
        links[links[row].previous].next = links[row].next
        head.first = links[row].next if head.first == row else head.first
    elif copies == delta.diff:
        links[row].next, links[row].previous = head.first, 0
        links[head.first].previous = head.first = row


@kernel
def _take(join: Join, store: Store, rows: Deltas, delta: Delta, side: int, out: Deltas) -> None:
    key = interner.intern(join.keys, rows.data, delta.start, delta.key_length)
    join.chains.resize(2 * len(join.keys.strings))
    left, right = join.chains[2 * key + _LEFT], join.chains[2 * key + _RIGHT]
    if left.total | right.total != 0:  # A key's two chains hold one reference to it.
        interner.release(join.keys, key)
    if side == _LEFT:
        _take_left(join, store, rows, delta, 2 * key + _RIGHT, out)
    else:
        _take_right(join, store, rows, delta, 2 * key + _LEFT, out)
    _keep(join, rows, delta, 2 * key + side)
    if left.total | right.total == 0:
        interner.release(join.keys, key)


@entry
def join_rows(join: Join, store: Store, left: Deltas, right: Deltas, out: Deltas) -> bool:
    """Join the inputs in order of phase. Return True when done, and False after a pause."""
    at_left, at_right = join.taken_left, join.taken_right
    while at_left + at_right < len(left.items) + len(right.items):
        if out.work_left <= 0:
            join.taken_left, join.taken_right = at_left, at_right
            return False
        is_left = deltas.is_left_next(left, at_left, right, at_right)
        rows = left if is_left else right
        delta = rows.items[at_left if is_left else at_right]
        deltas.prefetch_key(join.keys, rows, at_left if is_left else at_right, 1)
        at_left, at_right = at_left + is_left, at_right + (not is_left)
        if delta.diff != 0:
            deltas.take_cause(out, delta.phase, delta.record, delta.diff)
            _take(join, store, rows, delta, _LEFT if is_left else _RIGHT, out)
    join.taken_left = join.taken_right = 0
    return True
