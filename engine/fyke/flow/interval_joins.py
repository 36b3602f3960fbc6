"""Join rows that have bounds to the rows of the same key whose points lie within those bounds.

An inner join emits the pairs. A count join gives each left row its number of partners, and a mark
join whether it has any. Those two never list the pairs.
Layout: each key has a tree of each side's distinct rows. A number is indexed by an integer that
sorts as it does. Any other value is *irregular*: it sorts first, and the conditions themselves are
evaluated for each of its pairs.
Invariant: as in `joins`, a row meets the other side as it stands, and is then added to its own.
Cost: logarithmic for each row that comes in or goes out. Bounds that move cost only the points
that they pass. An irregular row costs all the rows of its key on the other side.
"""

from fyke.events.msgpack import BOOLEAN, FLOAT, INTEGER, NULL
from fyke.expressions.evaluation import holds
from fyke.expressions.instructions import Code, Program
from fyke.expressions.values import float_of
from fyke.flow import deltas
from fyke.flow.deltas import Delta, Deltas, add_row, check_copies, values_of
from fyke.flow.interval_trees import Trees, change, rank, search, select
from fyke.flow.multisets import Multisets, add_copies, data_of
from fyke.flow.packing import load_row, unpack, write_number
from fyke.language.plan.logical import JoinMode
from fyke.native import Byte, Int32, Struct, Vec, entry, interner, kernel, struct
from fyke.native.interner import PADDING, Interner
from fyke.native.machine import INT_MAX, INT_MIN, bits_of_float, capped_product
from fyke.runtime.metering import NO_PHASE
from fyke.store.model import Store

_INNER, _MARK = JoinMode.INNER.value, JoinMode.MARK.value
_BOUNDS, _POINTS = 0, 1
# In place of a number's index: an irregular value, no low bound, and a null.
_IRREGULAR, _LOWEST, _NOTHING = INT_MIN, INT_MIN + 1, INT_MAX
_HIGHEST = INT_MAX - 1
_EXACT = 1 << 52


@struct
class End(Struct):
    is_open: bool  # Whether there is no such bound.
    shift: int  # What to add to the bound's index, for its offset and to exclude the bound itself.


@struct
class Entry(Struct):
    """What is known of one distinct row, beside its node in a tree."""

    prefix: Int32  # The bytes of its bounds or its point.
    evaluated: int  # For bounds that are counted: the partners that evaluation has found.


@struct
class IntervalJoin(Struct):
    mode: int
    has_left_bounds: bool
    is_whole: bool  # Whether only integers are regular.
    low: End
    high: End
    most: int  # A larger count is given as this one.
    program: Program
    conditions: Code

    keys: Interner
    roots: Vec[Int32]  # By key and side.
    rows: Multisets  # A row's owner is its tree.
    entries: Vec[Entry]
    trees: Trees
    draft: Vec[Byte]
    taken_left: int
    taken_right: int


@kernel
def _read_index(join: IntervalJoin, data: Vec[Byte], at: int) -> tuple[int, int]:
    """Return the index of a packed value, and the position after the value."""
    values = join.program.values
    values.cells.truncate(join.program.constants)
    values.text.truncate(PADDING)
    at = unpack(values, data, at)
    cell = values.cells[join.program.constants]
    is_exact = cell.kind == INTEGER and -_EXACT < cell.value < _EXACT
    if is_exact and join.is_whole:
        return cell.value, at
    if is_exact or (cell.kind == FLOAT and not join.is_whole):
        bits = bits_of_float(float_of(cell) + 0.0)
        return (bits if bits >= 0 else bits ^ INT_MAX), at
    return (_NOTHING if cell.kind == NULL else _IRREGULAR), at


@kernel
def _read_bounds(join: IntervalJoin, data: Vec[Byte], start: int) -> tuple[int, int, int]:
    """Return the first and the last index that a row accepts, and the bytes of its bounds."""
    low, at = _read_index(join, data, start)
    high, at = _read_index(join, data, at)
    if max(low, high) == _NOTHING:
        return _NOTHING, _LOWEST, at - start
    if min(low, high) == _IRREGULAR:
        return _IRREGULAR, _IRREGULAR, at - start
    low = _LOWEST if join.low.is_open else low + join.low.shift
    return low, (_HIGHEST if join.high.is_open else high + join.high.shift), at - start


@kernel
def _keep(join: IntervalJoin, rows: Deltas, delta: Delta, tree: int, prefix: int) -> int:
    """Store a row, and return its number. It can be read until the next, even if it has gone."""
    start, length = values_of(delta)
    number, _ = add_copies(join.rows, tree, rows.data, start, length, delta.diff)
    join.entries.resize(len(join.rows.counts))
    join.entries[number].prefix = prefix
    return number


@kernel
def _holds(join: IntervalJoin, store: Store, bounds: int, point: int, out: Deltas) -> bool:
    draft, program = join.draft, join.program
    draft.clear()
    for number in (bounds, point):
        start, _ = data_of(join.rows, number)
        draft.extend(join.rows.distinct.data, start, join.entries[number].prefix)
    load_row(program, draft, 0, len(draft))
    program.seq = store.seq if out.cause.phase == NO_PHASE else out.cause.phase >> 1
    out.work_left -= 1
    return holds(program, join.conditions, store, program.slots, 0, 0)


@kernel
def _write_values(join: IntervalJoin, number: int, out: Deltas) -> None:
    (start, length), prefix = data_of(join.rows, number), join.entries[number].prefix
    out.row.extend(join.rows.distinct.data, start + prefix, length - prefix)


@kernel
def _emit_pair(
    join: IntervalJoin, store: Store, bounds: int, point: int, diff: int, out: Deltas
) -> None:
    _write_values(join, bounds if join.has_left_bounds else point, out)
    _write_values(join, point if join.has_left_bounds else bounds, out)
    add_row(out, store, 0, check_copies(diff))


@kernel
def _emit_count(
    join: IntervalJoin, store: Store, bounds: int, count: int, diff: int, out: Deltas
) -> None:
    _write_values(join, bounds, out)
    out.row.push(BOOLEAN if join.mode == _MARK else INTEGER)
    write_number(out.row, min(count, join.most))
    add_row(out, store, 0, diff)


@kernel
def _find(join: IntervalJoin, tree: int, first: int, last: int, out: Deltas) -> Vec[Int32]:
    """List a tree's rows whose low ends are in a range."""
    join.trees.found.clear()
    out.work_left -= search(join.trees, join.roots[tree], first, last, INT_MIN, INT_MAX)
    return join.trees.found


@kernel
def _count_indexed(join: IntervalJoin, points: int, low: int, high: int) -> int:
    if low == _IRREGULAR or low > high:
        return 0
    return rank(join.trees, join.roots[points], high) - rank(
        join.trees, join.roots[points], low - 1
    )


@kernel
def _pair_with_range(
    join: IntervalJoin, store: Store, bounds: int, points: int, low: int, high: int, out: Deltas
) -> None:
    found = _find(join, points, low, high, out)
    for at in range(len(found)):
        diff = capped_product(join.rows.counts[found[at]], out.cause.diff)
        _emit_pair(join, store, bounds, found[at], diff, out)


@kernel
def _evaluate_points(
    join: IntervalJoin, store: Store, bounds: int, points: int, low: int, out: Deltas
) -> int:
    """Count a row's partners among those that no index tells of. An inner join emits them too."""
    if low == _NOTHING:
        return 0
    found, count = (
        _find(join, points, _IRREGULAR, _HIGHEST if low == _IRREGULAR else _IRREGULAR, out),
        0,
    )
    for at in range(len(found)):
        if _holds(join, store, bounds, found[at], out):
            copies = join.rows.counts[found[at]]
            count += copies
            if join.mode == _INNER:
                _emit_pair(
                    join, store, bounds, found[at], capped_product(copies, out.cause.diff), out
                )
    return count


@kernel
def _covered_by(join: IntervalJoin, rows: Deltas, index: int, other: int) -> tuple[int, int]:
    """Return the range of an adjacent row, if that row undoes this one but for its bounds."""
    if 0 <= other < len(rows.items):
        one, two = rows.items[index], rows.items[other]
        same_key = interner.order_bytes(
            rows.data, one.start, one.key_length, rows.data, two.start, two.key_length
        )
        if one.phase == two.phase and one.diff == -two.diff and same_key == 0:
            (start, length), (other_start, other_length) = values_of(one), values_of(two)
            own_low, _, prefix = _read_bounds(join, rows.data, start)
            low, high, other_prefix = _read_bounds(join, rows.data, other_start)
            order = interner.order_bytes(
                rows.data,
                start + prefix,
                length - prefix,
                rows.data,
                other_start + other_prefix,
                other_length - other_prefix,
            )
            if order == 0 and min(low, own_low) != _IRREGULAR and low <= high:
                return low, high
    return _NOTHING, _NOTHING


@kernel
def _take_bounds(
    join: IntervalJoin, store: Store, rows: Deltas, index: int, key: int, out: Deltas
) -> None:
    delta, tree, points = rows.items[index], 2 * key + _BOUNDS, 2 * key + _POINTS
    low, high, prefix = _read_bounds(join, rows.data, values_of(delta)[0])
    number = _keep(join, rows, delta, tree, prefix)
    join.roots[tree] = change(join.trees, join.roots[tree], number, low, high, delta.diff)
    if join.mode != _INNER:
        if join.rows.counts[number] == delta.diff:
            join.entries[number].evaluated = _evaluate_points(join, store, number, points, low, out)
        count = join.entries[number].evaluated + _count_indexed(join, points, low, high)
        _emit_count(join, store, number, count, delta.diff, out)
        return
    _evaluate_points(join, store, number, points, low, out)
    if low != _IRREGULAR:
        # A row that changes is retracted and then added. Their common points would only cancel.
        first, last = _covered_by(join, rows, index, index + (1 if delta.diff < 0 else -1))
        _pair_with_range(join, store, number, points, low, min(high, first - 1), out)
        if last < high:
            _pair_with_range(join, store, number, points, max(low, last + 1), high, out)


@kernel
def _find_bounds(join: IntervalJoin, key: int, index: int, out: Deltas) -> Vec[Int32]:
    """List the rows that a point may matter to. The point must be out of its tree."""
    trees, bounds, points = join.trees, 2 * key + _BOUNDS, join.roots[2 * key + _POINTS]
    found = _find(join, bounds, _IRREGULAR, _HIGHEST if index == _IRREGULAR else _IRREGULAR, out)
    if index != _IRREGULAR:
        least_low, most_high = _LOWEST, _HIGHEST
        if join.most != INT_MAX:  # Bounds that reach this many points on either side have enough.
            below = select(trees, points, rank(trees, points, index) - join.most, _IRREGULAR)
            above = select(trees, points, rank(trees, points, index - 1) + join.most - 1, _NOTHING)
            least_low, most_high = below + 1, above - 1
        out.work_left -= search(trees, join.roots[bounds], least_low, index, index, most_high)
    return found


@kernel
def _recount(
    join: IntervalJoin, store: Store, bounds: int, points: int, is_indexed: bool, out: Deltas
) -> None:
    """Report that a row has gained or lost copies of a point, which is out of its tree."""
    node, entry, diff = join.trees.nodes[bounds], join.entries[bounds], out.cause.diff
    before = entry.evaluated + _count_indexed(join, points, node.low, node.high)
    before -= min(diff, 0) if is_indexed else 0
    entry.evaluated += 0 if is_indexed else diff
    if min(before, join.most) != min(before + diff, join.most):
        _emit_count(join, store, bounds, before, -node.copies, out)
        _emit_count(join, store, bounds, before + diff, node.copies, out)


@kernel
def _take_point(
    join: IntervalJoin, store: Store, rows: Deltas, delta: Delta, key: int, out: Deltas
) -> None:
    start, tree = values_of(delta)[0], 2 * key + _POINTS
    index, stop = _read_index(join, rows.data, start)
    if index == _NOTHING:
        return
    number = _keep(join, rows, delta, tree, stop - start)
    if delta.diff < 0:
        join.roots[tree] = change(join.trees, join.roots[tree], number, index, index, delta.diff)
    found = _find_bounds(join, key, index, out)
    for at in range(len(found)):
        bounds = found[at]
        is_indexed = index != _IRREGULAR and join.trees.nodes[bounds].low != _IRREGULAR
        if not (is_indexed or _holds(join, store, bounds, number, out)):
            continue
        if join.mode == _INNER:
            diff = capped_product(join.rows.counts[bounds], delta.diff)
            _emit_pair(join, store, bounds, number, diff, out)
        else:
            _recount(join, store, bounds, tree, is_indexed, out)
    if delta.diff > 0:
        join.roots[tree] = change(join.trees, join.roots[tree], number, index, index, delta.diff)


@kernel
def _take(
    join: IntervalJoin, store: Store, rows: Deltas, index: int, has_bounds: bool, out: Deltas
) -> None:
    delta, roots = rows.items[index], join.roots
    key = interner.intern(join.keys, rows.data, delta.start, delta.key_length)
    roots.resize(2 * len(join.keys.strings))
    if roots[2 * key] | roots[2 * key + 1] != 0:  # A key's two trees hold one reference to it.
        interner.release(join.keys, key)
    if has_bounds:
        _take_bounds(join, store, rows, index, key, out)
    else:
        _take_point(join, store, rows, delta, key, out)
    if roots[2 * key] | roots[2 * key + 1] == 0:
        interner.release(join.keys, key)


@entry
def join_intervals(
    join: IntervalJoin, store: Store, left: Deltas, right: Deltas, out: Deltas
) -> bool:
    """Join the inputs in order of phase. Return True when done, and False after a pause."""
    while join.taken_left + join.taken_right < len(left.items) + len(right.items):
        if out.work_left <= 0:
            return False
        is_left = deltas.is_left_next(left, join.taken_left, right, join.taken_right)
        rows, index = (left, join.taken_left) if is_left else (right, join.taken_right)
        join.taken_left, join.taken_right = (
            join.taken_left + is_left,
            join.taken_right + (not is_left),
        )
        delta = rows.items[index]
        if delta.diff != 0:
            deltas.take_cause(out, delta.phase, delta.record, delta.diff)
            _take(join, store, rows, index, is_left == join.has_left_bounds, out)
    join.taken_left = join.taken_right = 0
    return True
