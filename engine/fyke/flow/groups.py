"""Group signed rows by their keys, and maintain each group's aggregates.

Invariant: between phases, the row last emitted for each group is its current one. A group with no
rows has no state, unless it is the single group of an aggregate with no keys.
Cost: constant for each row and count or sum, and logarithmic for a `min` or `max`. A `collect`
costs its whole list in each phase that changes it.
"""

from fyke import limits
from fyke.events.msgpack import FLOAT, INTEGER, LIST, NULL
from fyke.expressions.values import (
    NODE,
    PAST_LIMIT,
    UNKNOWN,
    Values,
    check_row_size,
    close_nested,
    fail,
    make,
    make_float,
    spend,
)
from fyke.flow import deltas, ordering, sums
from fyke.flow.deltas import Delta, Deltas, check_copies
from fyke.flow.multisets import Multisets, add_copies
from fyke.flow.ordering import Ordered
from fyke.flow.packing import LOOSE, WHOLE, leading_node, pack, pack_node, unpack
from fyke.flow.sums import Sum, Sums
from fyke.native import Byte, Int32, Struct, Vec, entry, inlined, interner, intmap, kernel, struct
from fyke.native.interner import PADDING, Interner
from fyke.native.intmap import IntMap
from fyke.native.machine import capped_sum
from fyke.runtime.metering import NO_PHASE
from fyke.store.model import Store

FUNCTIONS = "count", "sum", "avg", "min", "max", "collect"
_COUNT, _SUM, _AVG, _MIN, _MAX, _COLLECT = range(len(FUNCTIONS))
_MOST_ITEMS = limits.MAX_VALUE_ITEMS
_MOST_CELLS = 32 * _MOST_ITEMS  # An edge takes five cells, and more for what it captures.
_MOST_COPIES = 1 << 30  # Of a node in `Groups.nodes`. `distinct` has any beyond these.


@struct
class Aggregate(Struct):
    function: Byte
    distinct: bool
    is_aligned: bool  # Aligned aggregates share one sort key, so their lists correspond.


@struct
class Accumulator(Struct):
    count: int
    floats: int
    sum: Sum
    root: Int32
    # Most groups of a distinct count have one value. A short one is kept here, as its hash key.
    only_value: int
    only_copies: int


@struct
class Group(Struct):
    rows: int
    emitted: Int32  # The number in `results` of the aggregates that were last emitted.
    is_dirty: bool


@struct
class Groups(Struct):
    aggregates: Vec[Aggregate]
    has_keys: bool
    has_aligned: bool  # Whether any aggregate is aligned.
    fewest_rows: int  # A group with fewer rows is not emitted.
    keys: Interner
    groups: Vec[Group]  # By key.
    accumulators: Vec[Accumulator]  # By key and aggregate. The index is its multisets' owner.
    results: Interner
    dirty: Vec[Int32]
    # Where to resume after a pause: the input rows read, and the dirty groups emitted.
    taken: int
    dirty_done: int

    sums: Sums
    ordered: Ordered
    distinct: Multisets
    nodes: IntMap  # For a count of distinct nodes: by accumulator and node, the node's copies.
    as_integers: Vec[int]  # By distinct value, how many of its copies are integers.
    values: Values
    draft: Vec[Byte]
    row_key: Vec[Byte]  # The current row's sort key for the aligned aggregates.
    # The aggregate that failed last, and in which step. `values` has the cause.
    failed: int
    failed_seq: int


@kernel
def _clear_values(values: Values) -> None:
    if len(values.cells) == 0:
        values.cells.resize(UNKNOWN + 1)
        values.cells[UNKNOWN].width = 1
        values.text.resize(PADDING)
    values.cells.truncate(UNKNOWN + 1)
    values.text.truncate(PADDING)


@kernel
def _count_node(groups: Groups, owner: int, node: int, diff: int) -> int:
    """Return the change in the number of distinct nodes. This misses the cache only once."""
    key = owner << 32 | node
    before = intmap.get(groups.nodes, key)
    if before == _MOST_COPIES or before + diff > _MOST_COPIES:
        groups.draft.truncate(0)
        pack_node(groups.draft, node, WHOLE)
        draft, length = groups.draft, len(groups.draft)
        diff -= _MOST_COPIES - before
        _, beyond = add_copies(groups.distinct, owner, draft, 0, length, diff)
        if beyond < 0:
            add_copies(groups.distinct, owner, draft, 0, length, -beyond)
        diff = _MOST_COPIES + min(beyond, 0) - before
    return int(intmap.increase(groups.nodes, key, diff) != 0) - int(before != 0)


@kernel
def _count_distinct(
    groups: Groups, store: Store, owner: int, at: int, diff: int, is_count: bool
) -> tuple[int, int]:
    """Return the change in the number of distinct values, and of those seen only as floats."""
    draft, state = groups.draft, groups.accumulators[owner]
    draft.truncate(0)
    pack(draft, groups.values, store, at, LOOSE)
    length = len(draft)
    if is_count and length < PADDING:
        draft.resize(length + PADDING)
        key = interner.key_of(draft, 0, length)
        if state.count == 0 or (key == state.only_value and state.only_copies != 0):
            state.only_value, state.only_copies = key, state.only_copies + diff
            return int(state.only_copies != 0) - int(state.only_copies != diff), 0
    number, copies = add_copies(groups.distinct, owner, draft, 0, length, diff)
    groups.as_integers.resize(len(groups.distinct.counts))
    was_float = copies != diff and groups.as_integers[number] == 0
    groups.as_integers[number] += diff if groups.values.cells[at].kind == INTEGER else 0
    is_float = copies != 0 and groups.as_integers[number] == 0
    return int(copies != 0) - int(copies != diff), int(is_float) - int(was_float)


@kernel
def _draft_row_key(groups: Groups, store: Store, rows: Deltas, start: int) -> None:
    values, ordered = groups.values, groups.ordered
    ordered.draft.truncate(0)
    for number in range(len(groups.aggregates)):
        at, start = len(values.cells), unpack(values, rows.data, start)
        if groups.aggregates[number].is_aligned:
            ordering.extend_key(ordered, values, store, at)
    ordering.end_key(ordered)
    groups.row_key.truncate(0)
    groups.row_key.extend(ordered.draft, 0, len(ordered.draft))


@kernel
def _accumulate(groups: Groups, store: Store, rows: Deltas, delta: Delta, key: int) -> None:
    values, ordered, width = groups.values, groups.ordered, len(groups.aggregates)
    stop, length = deltas.values_of(delta)
    spend(values, length)
    _clear_values(values)
    if groups.has_aligned:
        _draft_row_key(groups, store, rows, stop)
    for number in range(width):
        aggregate, owner = groups.aggregates[number], key * width + number
        at, start = len(values.cells), stop
        state, stop = groups.accumulators[owner], unpack(values, rows.data, start)
        if values.cells[at].kind == NULL:
            continue
        if aggregate.function >= _MIN:
            ordered.draft.truncate(0)
            if aggregate.is_aligned:
                ordered.draft.extend(groups.row_key, 0, len(groups.row_key))
            else:
                ordering.extend_key(ordered, values, store, at)
                ordering.end_key(ordered)
            key_length = len(ordered.draft)
            ordered.draft.extend(rows.data, start, stop - start)
            state.root = ordering.add_value(ordered, owner, state.root, key_length, delta.diff)
            continue
        copies, floats = delta.diff, delta.diff if values.cells[at].kind == FLOAT else 0
        if aggregate.distinct and aggregate.function == _COUNT and values.cells[at].kind == NODE:
            copies = _count_node(groups, owner, values.cells[at].value, copies)
        elif aggregate.distinct:
            is_count = aggregate.function == _COUNT
            copies, floats = _count_distinct(groups, store, owner, at, copies, is_count)
        state.count, state.floats = state.count + copies, state.floats + floats
        if aggregate.function != _COUNT:
            sums.add_term(groups.sums, state.sum, values.cells[at], copies)
            if state.count == 0:
                sums.forget(groups.sums, state.sum)


@kernel
def _load(groups: Groups, number: int) -> int:
    at, (start, length) = len(groups.values.cells), ordering.packed_form(groups.ordered, number)
    check_row_size(len(groups.values.text))
    spend(groups.values, length)
    unpack(groups.values, groups.ordered.values.distinct.data, start)
    return at


@kernel
def _collect(groups: Groups, root: int, distinct: bool) -> int:
    values, ordered = groups.values, groups.ordered
    ordered.path.clear()
    head, count, last, number = make(values, LIST, 0), 0, 0, ordering.next_in_order(ordered, root)
    while number != 0:
        copies = ordered.values.counts[number]
        if distinct:
            copies = int(last == 0 or not ordering.are_equal(ordered, last, number))
        if len(values.cells) - head + copies > _MOST_ITEMS + 1:
            return fail(values, PAST_LIMIT)
        for _ in range(copies):
            _load(groups, number)
            if len(values.cells) - head > _MOST_CELLS:
                return fail(values, PAST_LIMIT)
        count, last = count + copies, number
        number = ordering.next_in_order(ordered, ordered.children[2 * number + 1])
    return close_nested(values, head, count)


@kernel
def _result(groups: Groups, aggregate: Aggregate, state: Accumulator) -> int:
    values, function = groups.values, aggregate.function
    if function == _COUNT:
        return make(values, INTEGER, state.count)
    if function == _COLLECT:
        return _collect(groups, state.root, aggregate.distinct)
    if function == _SUM and state.floats == 0:
        fits, total = sums.as_integer(groups.sums, state.sum)
        if fits:
            return make(values, INTEGER, total)
    if state.count | state.root == 0:
        return UNKNOWN
    if function <= _AVG:
        divisor = state.count if function == _AVG else 1
        return make_float(values, sums.as_float(groups.sums, state.sum) / divisor)
    number = ordering.end_of(groups.ordered, state.root, int(function == _MAX))
    if function == _MAX and aggregate.distinct:
        number = ordering.first_equal_to(groups.ordered, state.root, number)
    return _load(groups, number)


@kernel
def _emit(groups: Groups, store: Store, key: int, results: int, diff: int, out: Deltas) -> None:
    if results != 0:
        start, length = interner.span_of(groups.keys, key)
        out.row.extend(groups.keys.data, start, length)
        start, length = interner.span_of(groups.results, results)
        out.row.extend(groups.results.data, start, length)
        deltas.add_row(out, store, 0, diff)


@kernel
def _end_phase(groups: Groups, store: Store, out: Deltas) -> bool:
    """Emit the groups that have changed. Return True when done, and False after a pause."""
    draft, width = groups.draft, len(groups.aggregates)
    seq = store.seq if out.cause.phase == NO_PHASE else out.cause.phase >> 1
    while groups.dirty_done < len(groups.dirty):
        if out.work_left <= 0:
            return False
        key, results = groups.dirty[groups.dirty_done], 0
        groups.dirty_done += 1
        out.causes, out.work_left = out.causes + 1, out.work_left - 1
        group = groups.groups[key]
        if group.rows >= groups.fewest_rows or not groups.has_keys:
            draft.truncate(0)
            for number in range(width):
                _clear_values(groups.values)
                failures = groups.values.failures
                accumulator = groups.accumulators[key * width + number]
                at = _result(groups, groups.aggregates[number], accumulator)
                if groups.values.failures != failures:
                    groups.failed, groups.failed_seq = number, seq
                pack(draft, groups.values, store, at, WHOLE)
            draft.stretch(len(draft) + PADDING)
            results = interner.intern(groups.results, draft, 0, len(draft) - PADDING)
        if results != group.emitted:
            _emit(groups, store, key, group.emitted, -1, out)
            _emit(groups, store, key, results, 1, out)
        if group.emitted != 0:
            interner.release(groups.results, group.emitted)
        group.emitted, group.is_dirty = results, False
        if results == 0 and group.rows == 0:
            interner.release(groups.keys, key)
    groups.dirty.truncate(0)
    groups.dirty_done = 0
    return True


@kernel
def _touch(groups: Groups, data: Vec[Byte], start: int, length: int) -> int:
    key = interner.intern(groups.keys, data, start, length)
    groups.groups.resize(len(groups.keys.strings))
    groups.accumulators.resize(len(groups.groups) * len(groups.aggregates))
    group = groups.groups[key]
    if group.is_dirty or group.emitted | group.rows != 0:  # A group holds one reference to its key.
        interner.release(groups.keys, key)
    if not group.is_dirty:
        group.is_dirty = True
        groups.dirty.push(key)
    return key


@inlined
def _prefetch(groups: Groups, rows: Deltas, index: int) -> None:
    """Take three later rows one load further: to the key's slot, the group, and the key's bytes."""
    deltas.prefetch_key(groups.keys, rows, index, 3)
    later = deltas.row_ahead(rows, index, 2)
    key = interner.guess(groups.keys, rows.data, later.start, later.key_length)
    groups.groups.prefetch(key)
    owner = key * len(groups.aggregates)
    groups.accumulators.prefetch(owner)
    if groups.nodes.count != 0:
        start, length = deltas.values_of(later)
        intmap.prefetch(groups.nodes, owner << 32 | leading_node(rows.data, start, length))
    later = deltas.row_ahead(rows, index, 1)
    interner.prefetch_bytes(
        groups.keys, interner.guess(groups.keys, rows.data, later.start, later.key_length)
    )


@entry
def group_rows(groups: Groups, store: Store, rows: Deltas, ends_phase: bool, out: Deltas) -> bool:
    """Return True when done, False after a pause. The phase stays open unless `ends_phase`."""
    if not groups.has_keys and len(groups.groups) == 0:
        _touch(groups, rows.data, 0, 0)
    while groups.taken < len(rows.items):
        delta = rows.items[groups.taken]
        _prefetch(groups, rows, groups.taken)
        if out.work_left <= 0 or (
            delta.phase != out.cause.phase and not _end_phase(groups, store, out)
        ):
            return False
        groups.taken += 1
        deltas.take_cause(out, delta.phase, delta.record, delta.diff)
        if delta.diff != 0:
            key = _touch(groups, rows.data, delta.start, delta.key_length)
            groups.groups[key].rows = check_copies(capped_sum(groups.groups[key].rows, delta.diff))
            _accumulate(groups, store, rows, delta, key)
    if ends_phase and not _end_phase(groups, store, out):
        return False
    groups.taken = 0
    return True
