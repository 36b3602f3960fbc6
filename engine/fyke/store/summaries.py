"""Summarise each node's list, so that a search can rule the node out, or read the list in place.

- A node's **known labels** are the number of its label set, in a byte, or `UNKNOWN_LABELS`.
- An entry's **tag** gives its edge's direction and **class**: the edge's type, with the known
  labels of its far end. The first `_MOST_CLASSES` classes that the store meets get tags.
- A node's **signature** has buckets of three bits, which say whether the node has at least one, two
  or three edges in the bucket. An edge's type and the labels of its far end choose its bucket.
- A node's **flags** say whether it may have a neighbour twice, and its **epoch** whether the log
  may have a change to its edges.

Invariant: as of every stamp in the log, known labels are right for a node that has an edge then, a
signature claims no fewer edges than its node has, and a flag that is not set does not apply.
Cost: constant for an edge, averaged over deletions. Relabelling a node costs its degree, but a hub
pays only once: its labels then stay unknown, and it fills all buckets of all its neighbours.
Source: signatures are the neighbour label frequency filter, which RapidFlow keeps for each query.
"""

from fyke.native import inlined, intmap, kernel, noinline
from fyke.native.intmap import SPREAD
from fyke.native.machine import shift_right
from fyke.store import adjacency, runs
from fyke.store.adjacency import HUB, IN, OUT
from fyke.store.model import ABSENT, Edge, Store
from fyke.store.runs import END, NO_TAG, WIDE

UNKNOWN_LABELS = 255
# Flags. A node may have two edges of one type with the same neighbour: in the same direction, or
# in opposite directions. A loop counts as both.
PARALLEL, MUTUAL = 8, 16
_RELABELLED_HUB = 32

_MOST_CLASSES = 128
CLASS_SLOTS = 4 * _MOST_CLASSES  # In so sparse a table, the first probe nearly always hits.
_BUCKETS, _BUCKET_BITS = 21, 3
# Types and label sets are both numbered in turn. This has no factor in common with `_BUCKETS`.
_LABEL_STRIDE = 5
_ALL_BUCKETS = (1 << _BUCKETS * _BUCKET_BITS) - 1
_AHEAD = 8  # Neighbours.


@inlined
def signature_of(store: Store, node: int) -> int:
    return store.adjacency.first[node].note


@inlined
def with_edge(signature: int, kind: int, far_labels: int) -> int:
    shift = _BUCKET_BITS * ((kind + _LABEL_STRIDE * far_labels) % _BUCKETS)
    return signature | (1 | (signature >> shift & 3) << 1) << shift


@inlined
def touch(store: Store, edge: Edge) -> None:
    """Note that the log has a change to an edge."""
    store.adjacency.first[edge.src].epoch = store.adjacency.first[edge.dst].epoch = store.epoch


@noinline
def _add_class(store: Store, kind: int, labels: int) -> int:
    if len(store.classes) == _MOST_CLASSES:
        return 0
    added = store.classes.add()
    added.type, added.labels = kind, labels
    store.adjacency.columns.tag_groups.push(2 * kind + OUT)
    store.adjacency.columns.tag_groups.push(2 * kind + IN)
    intmap.add(store.class_numbers, kind << 8 | labels, len(store.classes))
    store.label_generation += 1
    return len(store.classes)


@inlined
def tag_for(store: Store, group: int, far: int) -> int:
    kind, labels = group >> 1, store.known_labels[far]
    number = intmap.get(store.class_numbers, kind << 8 | labels) or _add_class(store, kind, labels)
    return 2 * (number - 1) + (group & 1) if number != 0 else NO_TAG


@inlined
def _sign(store: Store, node: int, kind: int, far: int) -> None:
    header, labels = store.adjacency.first[node], store.known_labels[far]
    if labels == UNKNOWN_LABELS:
        labels = store.nodes[far].state.labels
    is_any = store.adjacency.first[far].flags & _RELABELLED_HUB != 0
    header.note = _ALL_BUCKETS if is_any else with_edge(header.note, kind, labels)


@kernel
def _has_other(store: Store, node: int, group: int, far: int, edge: int) -> bool:
    """Whether another live edge may have this group and far end. It looks at only a few."""
    lists = store.adjacency
    run, at = adjacency.seek(lists, node, group, far)
    for _ in range(4):
        if adjacency.key_at(lists, run, at) != group << 32 | far:
            return False
        other = runs.edge_at(lists.columns, run, at)
        if other != edge and store.edges[other].died == 0:
            return True
        run, at = adjacency.onward(lists, run, at)
    return True


@noinline
def _flag_repeats(store: Store, edge: int) -> None:
    """Flag the ends of a live edge if it repeats a neighbour."""
    version = store.edges[edge]
    src, dst, group = version.src, version.dst, 2 * version.type
    flags = PARALLEL * (src == dst or _has_other(store, src, group + OUT, dst, edge))
    flags |= MUTUAL * (src == dst or _has_other(store, src, group + IN, dst, edge))
    store.adjacency.first[src].flags |= flags
    store.adjacency.first[dst].flags |= flags


@kernel
def link(store: Store, edge: int) -> None:
    """Put a new edge in the lists of its ends."""
    lists, version = store.adjacency, store.edges[edge]
    src, dst, kind = version.src, version.dst, version.type
    for direction in range(2):
        near, far = (src, dst) if direction == OUT else (dst, src)
        tag = tag_for(store, 2 * kind + direction, far)
        adjacency.insert_tagged(lists, near, 2 * kind + direction, far, edge, tag)
        _sign(store, near, kind, far)


@kernel
def note_repeats(store: Store, edge: int) -> None:
    """As `_flag_repeats`, for an edge that has just been linked."""
    lists, src, dst = store.adjacency, store.edges[edge].src, store.edges[edge].dst
    near, far = (dst, src) if adjacency.is_hub(lists, src) else (src, dst)
    if runs.count_neighbour(lists.columns, lists.first[near], far)[0] != 1:
        _flag_repeats(store, edge)


@noinline
def _set_known_labels(store: Store, node: int, labels: int) -> None:
    """Change a node's known labels, and so the tags and the signatures of its neighbours."""
    lists, columns = store.adjacency, store.adjacency.columns
    store.known_labels[node] = labels
    run, at = adjacency.start_of(lists, node)
    while adjacency.is_entry(run, at):
        lists.first.prefetch(runs.neighbour_at(columns, run, min(at + _AHEAD, run.size - 1)))
        soon = runs.neighbour_at(columns, run, min(at + _AHEAD // 2, run.size - 1))
        adjacency.prefetch_list(lists, soon)
        group, near, edge = adjacency.read(lists, run, at)
        key, tag = (group ^ 1) << 32 | node, tag_for(store, group ^ 1, node)
        other = adjacency.run_for(lists, near, key, edge)
        runs.set_tag(columns, other, runs.place_of(columns, other, key, edge), group ^ 1, tag)
        if labels == UNKNOWN_LABELS:
            _sign(store, near, group >> 1, node)
        run, at = adjacency.onward(lists, run, at)


@kernel
def forget_labels(store: Store, node: int) -> None:
    """Make a node's labels unknown, since they differ between stamps at which it has an edge."""
    header = store.adjacency.first[node]
    if header.flags & _RELABELLED_HUB == 0:
        header.flags |= _RELABELLED_HUB if header.flags & HUB else 0
        _set_known_labels(store, node, UNKNOWN_LABELS)


@kernel
def note_labels(store: Store, node: int, is_new: bool) -> None:
    """Update the summaries after a node was added or relabelled.

    The node `is_new` if it was absent as of every earlier stamp in the log.
    """
    header, labels = store.adjacency.first[node], store.nodes[node].state.labels
    if labels == 0 and not store.had_bare_node:
        store.had_bare_node = True
        store.label_generation += 1
    if is_new:
        store.known_labels[node] = min(labels, UNKNOWN_LABELS)
        header.flags = header.note = 0
    else:
        forget_labels(store, node)


@noinline
def note_revival(store: Store, edge: int) -> None:
    """Update the summaries after a step has undone its own deletion of an edge."""
    _flag_repeats(store, edge)
    for node in (store.edges[edge].src, store.edges[edge].dst):
        if store.nodes[node].state.presence == ABSENT:  # The edge now outlives it in the log.
            forget_labels(store, node)


@kernel
def note_compaction(store: Store, node: int) -> None:
    """Make a node's labels known again, now that the log has no change to the node."""
    state, flags = store.nodes[node].state, store.adjacency.first[node].flags
    is_due = store.known_labels[node] == UNKNOWN_LABELS and state.labels < UNKNOWN_LABELS
    if is_due and state.presence != ABSENT and flags & _RELABELLED_HUB == 0:
        _set_known_labels(store, node, state.labels)


@kernel
def _repeats_in(store: Store, node: int) -> int:
    """Return the flags that a node's list needs. Within each type, it merges the directions."""
    lists, flags, last_key = store.adjacency, 0, 0
    run, at = adjacency.start_of(lists, node)
    behind, behind_at = run, at
    while adjacency.is_entry(run, at):
        key = adjacency.key_at(lists, run, at)
        flags |= PARALLEL * (key == last_key)
        if key >> 32 & 1 == IN:
            opposite = key - (1 << 32)
            while adjacency.key_at(lists, behind, behind_at) < opposite:
                behind, behind_at = adjacency.onward(lists, behind, behind_at)
            if adjacency.key_at(lists, behind, behind_at) == opposite:
                flags |= MUTUAL | PARALLEL * (key & END == node)
        last_key = key
        run, at = adjacency.onward(lists, run, at)
    return flags


@kernel
def summarise(store: Store, node: int, is_loading: bool) -> None:
    """Compute a node's signature and flags afresh, unless a neighbour's labels are unknown."""
    lists, header, signature = store.adjacency, store.adjacency.first[node], 0
    run, at = adjacency.start_of(lists, node)
    while adjacency.is_entry(run, at):
        group, far, _ = adjacency.read(lists, run, at)
        if run.flags & WIDE:
            labels = store.known_labels[far]
        else:
            labels = store.classes[runs.tag_at(lists.columns, run, at) >> 1].labels
        if labels == UNKNOWN_LABELS:
            if not is_loading:
                return
            labels = store.nodes[far].state.labels
        signature = with_edge(signature, group >> 1, labels)
        run, at = adjacency.onward(lists, run, at)
    header.note = signature
    if is_loading or header.flags & (PARALLEL | MUTUAL):
        header.flags = header.flags & ~(PARALLEL | MUTUAL) | _repeats_in(store, node)


@inlined
def note_erasure(store: Store, node: int, edge: int) -> None:
    """Summarise a node again at random, about once in as many erasures as it has edges."""
    header = store.adjacency.first[node]
    draw = shift_right((store.seq + edge) * SPREAD, 48)
    if draw * header.size >> 16 == 0 and header.flags & HUB == 0:
        summarise(store, node, False)
