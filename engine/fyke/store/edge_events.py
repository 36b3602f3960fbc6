"""Apply an edge event to its targets: the stored edges that it refers to.

An event with an id refers to one edge. An event with no id refers to the anonymous edges (those
with no id, or a generated one) that have its ends and its type:

    insert with a time   adds an edge beside them
    insert with none     takes the place of those with no time
    replace              takes the place of them all
    update, delete       applies to each

Cost: one write in `edges` for each target.
"""

from fyke.events import NO_TIME
from fyke.events.columns import DELETE, INSERT, UPDATE, Write
from fyke.native import Byte, Vec, inlined, interner, kernel
from fyke.store import adjacency, edges, expiry, incidents, labels, model, pairs, properties, runs
from fyke.store.incidents import REPLACED_EDGE, REUSED_ID, SEVERAL_EDGES, TOO_OLD
from fyke.store.model import (
    ABSENT,
    IMPLIED,
    Store,
    append_record,
    edge_id,
    edge_props,
    edge_time,
    generated_at,
)
from fyke.store.nodes import write_node


@kernel
def known_type(store: Store, data: Vec[Byte], write: Write) -> int:
    """The symbol of a write's edge type, or zero if the graph has no such name."""
    if write.type.start == 0:
        return store.default_type
    return model.number_of(store.symbols, data, write.type)


@kernel
def _hold_type(store: Store, data: Vec[Byte], write: Write) -> int:
    if write.type.start == 0:
        return interner.retain(store.symbols, store.default_type)
    return interner.intern(store.symbols, data, write.type.start, write.type.length)


@kernel
def _put_end(store: Store, data: Vec[Byte], node: int, more_labels: int) -> None:
    state = store.nodes[node].state
    new_labels = labels.union(store, state.labels, data, more_labels)
    if state.presence != ABSENT and new_labels == state.labels:
        labels.release(store, new_labels)
    else:
        props = properties.merge(store, state.props, data, 0)
        write_node(store, node, max(state.presence, IMPLIED), new_labels, props)


@kernel
def _find_targets(store: Store, data: Vec[Byte], write: Write, src: int, dst: int) -> None:
    """Put the edges that an event refers to into `target_edges`."""
    store.target_edges.clear()
    if write.id.start != 0:
        name = model.number_of(store.strings, data, write.id)
        edge = edges.latest(store, known_type(store, data, write), name) if name != 0 else 0
        # An edge that this step deleted may be put back as it was, which is then no change.
        if edge != 0 and (store.edges[edge].died == 0 or (src != 0 and write.op != DELETE)):
            store.target_edges.push(edge)
    elif write.op != INSERT or write.time == NO_TIME:
        pairs.find_targets(store, known_type(store, data, write), src, dst, write.op == INSERT)


@kernel
def _remove_targets(store: Store) -> None:
    while len(store.target_edges) > 0:
        edges.replace(store, store.target_edges.pop(), 0)


@kernel
def _reject_too_old(store: Store, kind: int, src: int, dst: int) -> None:
    """Treat an edge that arrives past the retention as replacing its targets and then expiring."""
    if kind < model.MOST_NOTED:
        store.too_old_by_type.resize(max(len(store.too_old_by_type), kind + 1))
        store.too_old_by_type[kind] += 1
    _remove_targets(store)
    store.orphan_candidates.push(src)
    store.orphan_candidates.push(dst)


@kernel
def _write_version(
    store: Store, data: Vec[Byte], write: Write, kind: int, old: int, src: int, dst: int
) -> None:
    time, kept_props, name, generated = write.time, 0, 0, store.seq * write.is_id_generated
    if write.op == UPDATE and old != 0 and store.edges[old].died == 0:
        kept_props, generated = edge_props(store, old), generated_at(store, old)
        time = time if time != NO_TIME else edge_time(store, old)
    if write.id.start != 0:
        name = interner.intern(store.strings, data, write.id.start, write.id.length)
    elif edge_id(store, old) != 0:
        name = interner.retain(store.strings, edge_id(store, old))
    props = properties.merge(store, kept_props, data, write.props)
    new = edges.draft(store, interner.retain(store.symbols, kind), name, src, dst, time, props)
    if generated != 0:
        edges.mark_generated(store, new, generated)
    if edges.replace(store, old, new):
        expiry.note_time(store, new, time)


@kernel
def _remove_replaced(store: Store, write: Write, number: int) -> None:
    """Remove the targets of an insert or a replace with no id.

    One target with no id is kept as the new edge's old version, so an equal edge is no change.
    """
    targets, kept, had_properties = store.target_edges, 0, False
    while len(targets) > 0:
        edge = targets.pop()
        had_properties |= edge_props(store, edge) != 0
        if kept == 0 and edge_id(store, edge) == 0:
            kept = edge
        else:
            edges.replace(store, edge, 0)
    if kept != 0:
        targets.push(kept)
    if had_properties and write.op == INSERT:
        incidents.note(store, REPLACED_EDGE, number)


@kernel
def _put(store: Store, data: Vec[Byte], write: Write, number: int, src: int, dst: int) -> None:
    targets, kind = (
        store.target_edges,
        model.note_use(store, _hold_type(store, data, write), model.AS_TYPE),
    )
    is_too_old = expiry.is_past_retention(store, kind, write.time)
    if is_too_old:  # This comes first: an end that is then dropped must be logged after its edge.
        _reject_too_old(store, kind, src, dst)
        incidents.note(store, TOO_OLD, number)
    if store.nodes[src].state.presence == ABSENT or write.src_labels != 0:
        _put_end(store, data, src, write.src_labels)
    if store.nodes[dst].state.presence == ABSENT or write.dst_labels != 0:
        _put_end(store, data, dst, write.dst_labels)
    if not is_too_old:
        if len(targets) > 0 and write.id.start == 0 and write.op != UPDATE:
            _remove_replaced(store, write, number)
        for index in range(max(1, len(targets))):
            _write_version(
                store, data, write, kind, targets[index] if len(targets) > 0 else 0, src, dst
            )
    interner.release(store.symbols, kind)


@kernel
def apply(store: Store, data: Vec[Byte], write: Write, number: int, src: int, dst: int) -> None:
    """Apply write `number` of a batch. `src` or `dst` is zero if it names no known node."""
    targets = store.target_edges
    _find_targets(store, data, write, src, dst)
    if len(targets) > 1 and write.op >= UPDATE:
        incidents.note(store, SEVERAL_EDGES, number)
    if write.op == DELETE:
        store.absent_deletes += len(targets) == 0
        _remove_targets(store)
        return
    if write.id.start != 0 and len(targets) > 0:
        old = store.edges[targets[0]]
        if src == 0:
            src, dst = old.src, old.dst
        elif write.op == INSERT and old.died == 0 and (old.src != src or old.dst != dst):
            incidents.note(store, REUSED_ID, number)
    if src != 0:
        _put(store, data, write, number, src, dst)


@inlined
def _is_present(store: Store, node: int) -> bool:
    return store.degrees[node] != 0 or store.nodes[node].state.presence != ABSENT


@inlined
def apply_plain(store: Store, data: Vec[Byte], write: Write, src: int, dst: int) -> bool:
    """Apply a step's only write if it is of the commonest kind, and return whether it was.

    That is an edge with no id and no labels, between two nodes that are there. It is inserted where
    they have no edge, or deleted where they have just that one. `apply` would do the same. This
    declines a loop, an edge between two hubs, and an edge of a new type.
    """
    lists, deletes = store.adjacency, write.op == DELETE
    if write.of_node or write.id.start | write.src_labels | write.dst_labels != 0 or src == dst:
        return False
    if not (_is_present(store, src) and _is_present(store, dst)):
        return False
    is_reversed = adjacency.is_hub(lists, src)
    near, far = (dst, src) if is_reversed else (src, dst)
    kind, run = known_type(store, data, write), lists.first[near]
    if kind == 0 or adjacency.is_hub(lists, near):
        return False
    copies, at = runs.count_neighbour(lists.columns, run, far)
    if deletes:
        edge = runs.edge_at(lists.columns, run, at) if copies == 1 else 0
        if edge == 0 or runs.group_at(lists.columns, run, at) != 2 * kind + is_reversed:
            return False
        if store.edges[edge].died != 0 or not model.is_anonymous(store, edge):
            return False
        edges.kill(store, append_record(store), edge)
        return True
    if copies != 0 or expiry.is_past_retention(store, kind, write.time):
        return False
    interner.retain(store.symbols, model.note_use(store, kind, model.AS_TYPE))
    props = properties.merge(store, 0, data, write.props) if write.props != 0 else 0
    edge = edges.draft(store, kind, 0, src, dst, write.time, props)
    edges.add(store, append_record(store), edge)
    expiry.note_time(store, edge, write.time)
    return True
