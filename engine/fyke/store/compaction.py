"""Compact the store's log: drop its oldest records, and free the versions that only they kept.

Invariant: a stamp is a position in the log, so the records that stay get new stamps. This also
keeps stamps small, however long the stream runs.
Cost: linear in the log.
"""

from fyke.native import entry, inlined, interner, kernel
from fyke.store import adjacency, edges, summaries
from fyke.store.model import ABSENT, RECENT_WORDS, Store
from fyke.store.nodes import release_state

_AHEAD = 4  # Erasing this many edges takes longer than one cache miss.


@inlined
def _prefetch(store: Store, index: int) -> None:
    """Reload the lists to erase from, which queries have since pushed out of the CPU's cache."""
    lists = store.adjacency
    store.log.prefetch(index - 6 * _AHEAD)
    store.edges.prefetch(store.log[max(index - 3 * _AHEAD, 0)].removed)
    far = store.edges[store.log[max(index - 2 * _AHEAD, 0)].removed]
    lists.first.prefetch(far.src)
    lists.first.prefetch(far.dst)
    near = store.edges[store.log[max(index - _AHEAD, 0)].removed]
    if near.src != 0:
        adjacency.prefetch_list(lists, near.src)
        adjacency.prefetch_list(lists, near.dst)


@kernel
def _compact_edges(store: Store, count: int) -> None:
    for index in range(count - 1, -1, -1):  # The latest changes are likeliest to be in the cache.
        _prefetch(store, index)
        record = store.log[index]
        if record.added != 0:
            store.edges[record.added].born = 0
            edges.update_stamped(store, record.added)
        if record.removed != 0:
            edges.erase(store, record.removed)
            summaries.note_erasure(store, store.edges[record.removed].src, record.removed)
            summaries.note_erasure(store, store.edges[record.removed].dst, record.removed)


@kernel
def _compact_nodes(store: Store, count: int) -> None:
    for index in range(count):
        record = store.log[index]
        if record.node != 0:
            release_state(store, record.before)
            node = store.nodes[record.node]
            if node.changed == index + 1:
                node.changed = 0
                summaries.note_compaction(store, record.node)
                if node.state.presence == ABSENT:
                    interner.release(store.node_ids, record.node)


@entry
def compact_log(store: Store, count: int) -> None:
    """Drop the first `count` records of the log. The last of them must end a step."""
    _compact_edges(store, count)
    _compact_nodes(store, count)
    store.compacted_clock, kept = store.log[count - 1].clock, len(store.log) - count
    store.log.copy(0, store.log, count, kept)
    store.log.resize(kept)
    store.outlines.copy(0, store.outlines, count, kept)
    store.outlines.resize(kept)
    store.step_start = kept
    if kept == 0:
        store.epoch += 1
        store.recent.clear()
        store.recent.resize(RECENT_WORDS)
    for stamp in range(1, kept + 1):
        record = store.log[stamp - 1]
        if record.added != 0:
            store.edges[record.added].born = stamp
        if record.removed != 0:
            store.edges[record.removed].died = stamp
        if record.node != 0:
            store.nodes[record.node].changed = stamp
            record.earlier = max(0, record.earlier - count)
    adjacency.pack(store.adjacency)
