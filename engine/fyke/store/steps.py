"""Apply events to the store, one step each, and append each step's net changes to the log.

Cost: an edge event misses the CPU's cache about three times at each end: for the id, the node and
the list. So the ids of all the steps are looked up first, and the other loads are prefetched.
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
from fyke.store.model import ABSENT, IMPLIED, WRITTEN, LogRecord, Store
from fyke.store.nodes import node_named, write_node

_AHEAD = 32  # Edge ends. Working through a quarter of them takes longer than one cache miss.


@kernel
def _look_up_ends(store: Store, columns: Columns, first: int, stop: int) -> None:
    """Put the nodes that these writes name, or zeros for new ones, into `known_ends`."""
    ends, table, count = store.known_ends, store.node_ids.numbers, 2 * (stop - first)
    ends.clear()
    for index in range(count + _AHEAD):
        if index < count:
            write = columns.writes[first + (index >> 1)]
            span = write.dst if index & 1 else write.src
            ends.push(interner.key_of(columns.data, span.start, span.length))
            table.slots.prefetch(intmap.home(table, ends[index]))
            table.slots.prefetch(intmap.home(table, ends[index]) + 2)
        if index >= _AHEAD:
            due = index - _AHEAD
            write = columns.writes[first + (due >> 1)]
            span = write.dst if due & 1 else write.src
            found = interner.find(store.node_ids, columns.data, span.start, span.length, ends[due])
            ends[due] = found if span.start != 0 else 0
    ends.resize(count + _AHEAD + 2)


@inlined
def _prefetch(store: Store, index: int, deletes: bool, was_plain: bool) -> None:
    """Prefetch for the writes that follow the one whose ends are at `index` of `known_ends`.

    They are taken to be like the latest one. A plain write does not read its nodes.
    """
    lists, ends = store.adjacency, store.known_ends
    for end in range(index, index + 2):
        store.nodes.prefetch(0 if was_plain else ends[end + _AHEAD])
        store.degrees.prefetch(ends[end + _AHEAD])
        store.known_labels.prefetch(ends[end + _AHEAD])
        lists.first.prefetch(ends[end + _AHEAD])
        adjacency.prefetch_list(lists, ends[end + _AHEAD // 2])
    if deletes:  # Deletions come in runs, and each reads its edge's record.
        run, dst = lists.first[ends[index + _AHEAD // 4]], ends[index + _AHEAD // 4 + 1]
        found = equal_lanes(lists.columns.words, runs.neighbours_start(run), dst) if run.size else 0
        if found != 0:
            store.edges.prefetch(runs.edge_at(lists.columns, run, lowest_bit(found)))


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
def _outline(store: Store, record: LogRecord) -> None:
    """Append a finished record's outline, and note its type among those that the slice touched."""
    number, types = max(record.removed, record.added, record.expired), store.touched_types
    edge, outline, headers = store.edges[number], store.outlines.add(), store.adjacency.first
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
        _outline(store, store.log[index])
    count = len(store.log)
    if (store.log[count - 1].clock if count else store.compacted_clock) != store.clock:
        model.append_record(store)  # Views read the clock from the log.
        store.outlines.add()
    store.step_start = len(store.log)


@entry
def apply_steps(store: Store, columns: Columns, first: int, stop: int) -> None:
    store.touched = 0
    store.touched_types.clear()
    first_write = columns.steps[first].first_write
    _look_up_ends(store, columns, first_write, columns.steps[stop].first_write)
    is_plain = False
    for number in range(first, stop):
        step = columns.steps[number]
        start, end = step.first_write, columns.steps[number + 1].first_write
        store.seq += 1
        incidents.check_time(store, step, number, start < end)
        if step.clock > store.clock:
            expiry.move_clock(store, step.clock)
        clock_end, was_plain, is_plain = len(store.log), is_plain, False
        for write in range(start, end):
            index = 2 * (write - first_write)
            _prefetch(store, index, columns.writes[write].op == DELETE, was_plain)
            if end - start == 1:
                src, dst = store.known_ends[index], store.known_ends[index + 1]
                is_plain = edge_events.apply_plain(
                    store, columns.data, columns.writes[write], src, dst
                )
            if not is_plain:
                _apply_write(store, columns, write, index)
        if is_plain and clock_end == store.step_start and len(store.orphan_candidates) == 0:
            _outline(store, store.log[clock_end])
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
