"""Forget the oldest changes, and free the versions that only they kept.

Invariant: stamps are places in the log, so the changes that stay get new ones. This also keeps
stamps small, however long the stream runs.
Cost: linear in the log.
"""

from fyke.native import entry, interner, kernel
from fyke.store import adjacency, edges, signatures
from fyke.store.model import ABSENT, Store
from fyke.store.nodes import release_state

_AHEAD = 4  # Erasing this many edges takes longer than one miss.


@kernel
def _prefetch(store: Store, index: int, count: int) -> None:
    """The queries have pushed the lists out of the cache since the deletions found them."""
    lists = store.adjacency
    store.edges.prefetch(store.changes[min(index + 3 * _AHEAD, count - 1)].removed)
    far = store.edges[store.changes[min(index + 2 * _AHEAD, count - 1)].removed]
    lists.first.prefetch(far.src)
    lists.first.prefetch(far.dst)
    near = store.edges[store.changes[min(index + _AHEAD, count - 1)].removed]
    adjacency.prefetch_list(lists, near.src)
    adjacency.prefetch_list(lists, near.dst)


@kernel
def _settle_edges(store: Store, count: int) -> None:
    for index in range(count):
        _prefetch(store, index, count)
        change = store.changes[index]
        if change.added != 0:
            store.edges[change.added].born = 0
            edges.update_unsettled(store, change.added)
        if change.removed != 0:
            edges.erase(store, change.removed)
            signatures.note_erasure(store, store.edges[change.removed].src, change.removed)
            signatures.note_erasure(store, store.edges[change.removed].dst, change.removed)


@kernel
def _settle_nodes(store: Store, count: int) -> None:
    for index in range(count):
        change = store.changes[index]
        if change.node != 0:
            release_state(store, change.before)
            node = store.nodes[change.node]
            if node.changed == index + 1:
                node.changed = 0
                signatures.settle_shade(store, change.node)
                if node.state.presence == ABSENT:
                    interner.release(store.node_ids, change.node)


@entry
def settle_changes(store: Store, count: int) -> None:
    """Forget the first `count` changes, which end at the end of a step."""
    _settle_edges(store, count)
    _settle_nodes(store, count)
    store.settled_clock, kept = store.changes[count - 1].clock, len(store.changes) - count
    store.changes.copy(0, store.changes, count, kept)
    store.changes.resize(kept)
    store.step_start = kept
    for stamp in range(1, kept + 1):
        change = store.changes[stamp - 1]
        if change.added != 0:
            store.edges[change.added].born = stamp
        if change.removed != 0:
            store.edges[change.removed].died = stamp
        if change.node != 0:
            store.nodes[change.node].changed = stamp
            change.earlier = max(0, change.earlier - count)
    adjacency.pack(store.adjacency)
