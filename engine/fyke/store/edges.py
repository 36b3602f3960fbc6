"""Write versions of edges, so that the log holds each edge's net change over the current step.

Invariant: an edge has at most one log record in a step, from the version before the step to the
version after it. A deleted edge with no id never counts as the same edge as one added later. A
version that is born and replaced within one step is erased at once.
A version owns its properties, and holds one reference to its type and one to its id.
Cost: a search and a move in the list of each end.
"""

from fyke.events import NO_TIME
from fyke.native import inlined, interner, intmap, kernel
from fyke.native.machine import INT_MIN
from fyke.store import adjacency, pairs, properties, summaries
from fyke.store.adjacency import IN, OUT
from fyke.store.model import (
    RECENT_WORDS,
    LogRecord,
    Store,
    append_record,
    edge_id,
    edge_props,
    edge_time,
    generated_at,
)


@kernel
def _stamp_in_step(store: Store, edge: int) -> int:
    """The stamp of the change that this step has made to a version, or zero."""
    stamp = max(store.edges[edge].born, store.edges[edge].died)
    return stamp if stamp > store.step_start else 0


@kernel
def id_key(kind: int, name: int) -> int:
    """The key of a type and an id in `edges_by_id`."""
    return kind << 32 | name


@kernel
def latest(store: Store, kind: int, name: int) -> int:
    """The live version with this type and id, else the one that died in this step, else zero."""
    edge = intmap.get(store.edges_by_id, id_key(kind, name))
    return edge if store.edges[edge].died == 0 or _stamp_in_step(store, edge) != 0 else 0


@inlined
def _mark_stamped(store: Store, edge: int) -> None:
    store.stamped[edge >> 6] |= 1 << (edge & 63)
    store.recent[edge >> 6 & RECENT_WORDS - 1] |= 1 << (edge & 63)


@kernel
def update_stamped(store: Store, edge: int) -> None:
    stamped = store.edges[edge].born | store.edges[edge].died != 0
    others = store.stamped[edge >> 6] & ~(1 << (edge & 63))
    store.stamped[edge >> 6] = others | stamped << (edge & 63)


@inlined
def count_type(store: Store, kind: int, difference: int) -> None:
    if kind >= len(store.edges_by_type):
        store.edges_by_type.resize(kind + 1)
    store.edges_by_type[kind] += difference


@inlined
def _count(store: Store, edge: int, difference: int) -> None:
    """Update the counts and the pair index for a version that was born (1) or has died (-1)."""
    version = store.edges[edge]
    if store.indexed_pairs.count != 0:
        pairs.note_life(store, edge, difference > 0)
    count_type(store, version.type, difference)
    summaries.touch(store, version)
    store.degrees[version.src] += difference
    store.degrees[version.dst] += difference
    if store.degrees[version.src] == 0:
        store.orphan_candidates.push(version.src)
    if store.degrees[version.dst] == 0:
        store.orphan_candidates.push(version.dst)


@kernel
def _index(store: Store, edge: int, wanted: bool) -> None:
    """Make `edges_by_id` point to this version if `wanted`, and else make sure that it does not."""
    name = edge_id(store, edge)
    if name != 0:
        key = id_key(store.edges[edge].type, name)
        indexed = intmap.get(store.edges_by_id, key)
        if indexed != 0 and (wanted or indexed == edge):
            intmap.remove(store.edges_by_id, key, indexed)
        if wanted:
            intmap.add(store.edges_by_id, key, edge)


@inlined
def draft(store: Store, kind: int, name: int, src: int, dst: int, time: int, props: int) -> int:
    """Make a version that is in no list yet. It takes over the references in its arguments."""
    if len(store.unused_edges) == 0:
        store.unused_edges.push(len(store.edges))
        store.edges.add()
        store.stamped.resize(len(store.edges) // 64 + 1)
    edge = store.unused_edges.pop()
    version = store.edges[edge]
    version.src, version.dst, version.type, version.born, version.died = src, dst, kind, 0, 0
    if edge >= len(store.details) and name | props != 0:
        store.details.resize(edge + 1)
    if edge < len(store.details):
        store.details[edge].id, store.details[edge].props = name, props
    if edge >= len(store.times) and time != NO_TIME:
        store.times.resize(edge + 1)
    if edge < len(store.times):
        store.times[edge] = time ^ INT_MIN
    if edge < len(store.generated):
        store.generated[edge] = 0
    return edge


@kernel
def mark_generated(store: Store, edge: int, seq: int) -> None:
    """Record that a draft's id is a generated one, and which step added the edge."""
    store.generated.resize(max(len(store.generated), edge + 1))
    store.generated[edge] = seq


@kernel
def _discard(store: Store, edge: int) -> None:
    interner.release(store.symbols, store.edges[edge].type)
    if edge_id(store, edge) != 0:
        interner.release(store.strings, edge_id(store, edge))
    properties.release(store, edge_props(store, edge))
    store.edges[edge].type = 0
    store.unused_edges.push(edge)


@kernel
def erase(store: Store, edge: int) -> None:
    """Free a version that no reader can see any more."""
    version = store.edges[edge]
    adjacency.remove(store.adjacency, version.src, 2 * version.type + OUT, version.dst, edge)
    adjacency.remove(store.adjacency, version.dst, 2 * version.type + IN, version.src, edge)
    _index(store, edge, False)
    if store.indexed_pairs.count != 0:
        pairs.note_erasure(store, edge)
    _discard(store, edge)


@kernel
def _alike(store: Store, one: int, other: int) -> bool:
    """Whether two versions of one edge, or zeros, have the same content."""
    if one == 0 or other == 0:
        return one == other
    first, second = store.edges[one], store.edges[other]
    if first.src != second.src or first.dst != second.dst:
        return False
    if edge_time(store, one) != edge_time(store, other):
        return False
    if (generated_at(store, one) == 0) != (generated_at(store, other) == 0):
        return False
    return properties.same(store, edge_props(store, one), edge_props(store, other))


@kernel
def _undo(store: Store, stamp: int) -> int:
    """Undo a log record of this step, and return the version from before the step."""
    record = store.log[stamp - 1]
    original = record.removed
    if record.added != 0:
        _count(store, record.added, -1)
        erase(store, record.added)
    if original != 0:
        store.edges[original].died = 0
        update_stamped(store, original)
        _index(store, original, True)
        _count(store, original, 1)
        summaries.note_revival(store, original)
    record.removed = record.added = 0
    return original


@inlined
def kill(store: Store, record: LogRecord, edge: int) -> None:
    """Have the log's last record remove a live version."""
    record.removed, store.edges[edge].died = edge, len(store.log)
    _mark_stamped(store, edge)
    _count(store, edge, -1)


@inlined
def add(store: Store, record: LogRecord, edge: int) -> None:
    """Have the log's last record add a draft."""
    record.added, store.edges[edge].born = edge, len(store.log)
    _mark_stamped(store, edge)
    summaries.link(store, edge)
    _count(store, edge, 1)


@kernel
def replace(store: Store, old: int, new: int) -> bool:
    """Replace version `old` with the draft `new`, and return whether that changes the graph.

    Either may be zero. `old` is alive or comes from `latest`. Both have the same id, or none.
    """
    if old != 0 and _stamp_in_step(store, old) != 0:
        old = _undo(store, _stamp_in_step(store, old))
    if _alike(store, old, new):
        if new != 0:
            _discard(store, new)
        return False
    record = append_record(store)
    if old != 0:
        kill(store, record, old)
    if new != 0:
        add(store, record, new)
        _index(store, new, True)
        summaries.note_repeats(store, new)
    return True
