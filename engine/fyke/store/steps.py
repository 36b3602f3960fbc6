"""Apply events to the store, one step each, and append each step's net changes to the log.

Cost: an edge event misses the CPU's cache about three times at each end: for the id, the node and
the list. So each of those loads is prefetched, a few events before the next one needs it.
"""

from fyke.events.columns import DELETE, INSERT, MERGE, REMOVE, Columns, Span, Write
from fyke.native import Byte, Vec, entry, inlined, interner, intmap, kernel, noinline
from fyke.native.lanes import equal_lanes
from fyke.native.machine import lowest_bit
from fyke.store import (
    adjacency,
    edge_events,
    edges,
    expiry,
    incidents,
    labels,
    model,
    properties,
    runs,
)
from fyke.store.adjacency import OUT
from fyke.store.model import ABSENT, IMPLIED, WRITTEN, Store
from fyke.store.nodes import node_named, write_node

_AHEAD = 6  # Writes. Applying this many outlasts a cache miss.
_STAGES = 4


@inlined
def _hash_id(store: Store, data: Vec[Byte], span: Span) -> int:
    table, key = store.node_ids.numbers, interner.key_of(data, span.start, span.length)
    table.slots.prefetch(intmap.home(table, key))
    table.slots.prefetch(intmap.home(table, key) + 2)
    return key


@inlined
def _find_id(store: Store, data: Vec[Byte], span: Span, key: int, is_plain: bool) -> int:
    node = interner.find(store.node_ids, data, span.start, span.length, key)
    store.adjacency.first.prefetch(node)
    store.degrees.prefetch(node)
    store.known_labels.prefetch(node)
    store.nodes.prefetch(0 if is_plain else node)
    return node if span.start != 0 else 0


@inlined
def _prefetch_target(store: Store, src: int, dst: int) -> None:
    """Prefetch the record of an edge that a deletion is likely to mean."""
    columns, run = store.adjacency.columns, store.adjacency.first[src]
    found = equal_lanes(columns.words, runs.neighbours_start(run), dst) if run.size else 0
    if found != 0:
        store.edges.prefetch(runs.edge_at(columns, run, lowest_bit(found)))


@kernel
def _prepare(
    store: Store, columns: Columns, first: int, stop: int, due: int, is_plain: bool
) -> None:
    """Take each of some writes after the one that is `due` a load nearer to what it will read.

    `known_ends` has two items for each write from `first` on: at first its ids' keys, and then its
    nodes, or zeros for new ones. The writes are taken to be plain if the latest one was.
    """
    data, ends, lists = columns.data, store.known_ends, store.adjacency
    number = due + _STAGES * _AHEAD
    if first <= number < stop:
        write, at = columns.writes[number], 2 * (number - first)
        columns.writes.prefetch(number + 2 * _AHEAD)
        data.prefetch(columns.writes[min(number + _AHEAD, stop - 1)].src.start)
        data.prefetch(columns.writes[min(number + _AHEAD, stop - 1)].type.start)
        ends[at], ends[at + 1] = _hash_id(store, data, write.src), _hash_id(store, data, write.dst)
    number -= _AHEAD
    if first <= number < stop:
        write, at = columns.writes[number], 2 * (number - first)
        ends[at] = _find_id(store, data, write.src, ends[at], is_plain)
        ends[at + 1] = _find_id(store, data, write.dst, ends[at + 1], is_plain)
    number -= _AHEAD
    if first <= number < stop:
        adjacency.prefetch_list(lists, ends[2 * (number - first)])
        if columns.writes[number].op != DELETE:  # Only compaction takes an edge out of the lists.
            adjacency.prefetch_list(lists, ends[2 * (number - first) + 1])
    number -= _AHEAD
    if first <= number < stop and columns.writes[number].op == DELETE:
        _prefetch_target(store, ends[2 * (number - first)], ends[2 * (number - first) + 1])


@kernel
def _node(store: Store, data: Vec[Byte], span: Span, known: int, create: bool) -> int:
    """The node of an id. An earlier write of this slice may have made it since the look-up."""
    if known != 0 or span.start == 0:
        return known
    if create:
        return node_named(store, data, span.start, span.length)
    return model.number_of(store.node_ids, data, span)


@kernel
def _delete_node(store: Store, node: int) -> None:
    if store.nodes[node].state.presence == ABSENT:
        store.absent_deletes += 1
        return
    lists, to_delete = store.adjacency, store.edges_to_delete
    (run, at), unseen = adjacency.start_of(lists, node), store.degrees[node]
    while unseen > 0:
        group, far, edge = adjacency.read(lists, run, at)
        if store.edges[edge].died == 0:
            unseen -= 1
            if far != node or group & 1 == OUT:
                to_delete.push(edge)
        run, at = adjacency.onward(lists, run, at)
    while len(to_delete) > 0:
        edges.replace(store, to_delete.pop(), 0)
    write_node(store, node, ABSENT, 0, 0)


@kernel
def _put_node(store: Store, data: Vec[Byte], write: Write, node: int) -> None:
    state, merges = store.nodes[node].state, write.op != INSERT
    kept_labels = state.labels if write.op == MERGE or (merges and write.src_labels == 0) else 0
    new_labels = labels.union(store, kept_labels, data, write.src_labels)
    new_props = properties.merge(store, state.props if merges else 0, data, write.props)
    write_node(store, node, WRITTEN, new_labels, new_props)


@kernel
def _remove_from_node(store: Store, data: Vec[Byte], write: Write, node: int) -> None:
    state = store.nodes[node].state
    if state.presence == ABSENT:
        store.absent_deletes += 1
        return
    new_labels = labels.difference(store, state.labels, data, write.src_labels)
    new_props = properties.difference(store, state.props, data, write.props)
    is_bare = new_labels == 0 and new_props == 0
    write_node(store, node, IMPLIED if is_bare else state.presence, new_labels, new_props)
    if is_bare:
        store.orphan_candidates.push(node)


@noinline
def _apply_write(store: Store, columns: Columns, number: int, index: int) -> None:
    data, write = columns.data, columns.writes[number]
    deletes = write.op == DELETE or write.op == REMOVE
    src = _node(store, data, write.src, store.known_ends[index], not deletes)
    if write.of_node:
        if write.op == REMOVE:
            _remove_from_node(store, data, write, src)
        elif deletes:
            _delete_node(store, src)
        else:
            _put_node(store, data, write, src)
        return
    dst = _node(store, data, write.dst, store.known_ends[index + 1], not deletes)
    edge_events.apply(store, data, write, number, src, dst)


@inlined
def _outline(store: Store, index: int) -> None:
    """Fill in a finished record's outline, and note its type among those that the slice touched."""
    record, outline, headers = store.log[index], store.outlines[index], store.adjacency.first
    number, types = max(record.removed, record.added, record.expired), store.touched_types
    edge = store.edges[number]
    outline.is_opaque = record.node | min(record.removed, record.added) != 0
    outline.edge, outline.is_added = 0 if outline.is_opaque else number, record.added != 0
    outline.is_simple = record.expired == 0 and not record.two_way
    outline.src, outline.dst = edge.src | record.node, edge.dst | record.node
    outline.src_labels = store.known_labels[edge.src]
    outline.dst_labels = store.known_labels[edge.dst]
    outline.src_signature, outline.dst_signature = headers[edge.src].note, headers[edge.dst].note
    record.type = outline.type = edge.type
    store.touched |= model.change_bit(record)
    if len(types) == 0 or types[len(types) - 1] != edge.type:
        types.push(edge.type)


@noinline
def _finish_step(store: Store, single: bool, clock_end: int) -> None:
    """Drop orphaned nodes, and flag the step's records. The clock caused those to `clock_end`."""
    two_phase = store.step_start < clock_end < len(store.log)
    only_clock = store.step_start < clock_end == len(store.log)
    while len(store.orphan_candidates) > 0:
        node = store.orphan_candidates.pop()
        if store.degrees[node] == 0 and store.nodes[node].state.presence == IMPLIED:
            write_node(store, node, ABSENT, 0, 0)
    gives = takes = False
    for index in range(store.step_start, len(store.log)):
        record = store.log[index]
        was, remains = record.before.presence != ABSENT, record.after.presence != ABSENT
        gives |= record.added != 0 or remains
        takes |= record.removed | record.expired != 0 or was
        record.by_clock, record.two_phase = only_clock or index < clock_end, two_phase
        # A single event logs a node before its new edge, or after its last. A batch may not.
        record.alone = single and was != remains
    for index in range(store.step_start, len(store.log)):
        store.log[index].two_way = gives and takes
        _outline(store, index)
    count = len(store.log)
    if (store.log[count - 1].clock if count else store.compacted_clock) != store.clock:
        model.append_record(store)  # Views read the clock from the log.
    store.step_start = len(store.log)


@entry
def apply_steps(store: Store, columns: Columns, first: int, stop: int) -> None:
    store.touched = 0
    store.touched_types.clear()
    first_write, stop_write = columns.steps[first].first_write, columns.steps[stop].first_write
    store.known_ends.stretch(2 * (stop_write - first_write))
    for write in range(first_write - _STAGES * _AHEAD, first_write):
        _prepare(store, columns, first_write, stop_write, write, False)
    is_plain = False
    for number in range(first, stop):
        columns.steps.prefetch(number + _AHEAD)
        store.log.prefetch(len(store.log) + _AHEAD)
        store.outlines.prefetch(len(store.log) + _AHEAD)
        store.edges.prefetch(len(store.edges) + _AHEAD)
        step = columns.steps[number]
        start, end = step.first_write, columns.steps[number + 1].first_write
        store.seq += 1
        incidents.check_time(store, step, number, start < end)
        if step.clock > store.clock:
            expiry.move_clock(store, step.clock)
        clock_end, was_plain, is_plain = len(store.log), is_plain, False
        for write in range(start, end):
            index = 2 * (write - first_write)
            _prepare(store, columns, first_write, stop_write, write, was_plain)
            if end - start == 1:
                src, dst = store.known_ends[index], store.known_ends[index + 1]
                is_plain = edge_events.apply_plain(
                    store, columns.data, columns.writes[write], src, dst
                )
            if not is_plain:
                _apply_write(store, columns, write, index)
        if is_plain and clock_end == store.step_start and len(store.orphan_candidates) == 0:
            _outline(store, clock_end)
            store.step_start = clock_end + 1
        else:
            _finish_step(store, end - start == 1, clock_end)
    model.note_positions(store)


@entry
def apply_retention(store: Store) -> None:
    """Take a step that deletes every edge that is past the retention."""
    store.touched = 0
    store.touched_types.clear()
    store.seq += 1
    for edge in range(len(store.times)):
        kind, is_alive = store.edges[edge].type, store.edges[edge].died == 0
        if (
            kind != 0
            and is_alive
            and expiry.is_past_retention(store, kind, model.edge_time(store, edge))
        ):
            edges.replace(store, edge, 0)
    _finish_step(store, False, len(store.log))
