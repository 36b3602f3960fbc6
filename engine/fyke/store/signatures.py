"""Summarise each node in a byte and a word, so that a search can rule it out without reading it.

Layout: the byte is the number of the node's label set, or `UNKNOWN_LABELS`. The word, which is the
signature, has buckets of three bits that say whether the node has at least one, two or three edges
in the bucket. An edge's type and the label set of its far end choose its bucket.
Invariant: as of every stamp in the log, a signature claims no fewer edges than its node has, and
a known label set is right.
Cost: constant for an edge, averaged over deletions. Relabelling a node costs its degree, but a hub
pays only once: it is then marked `_RELABELLED_HUB`, and fills all buckets of all its neighbours.
Source: the neighbour label frequency filter, which RapidFlow keeps for each query.
"""

from fyke.native import kernel
from fyke.native.intmap import SPREAD
from fyke.native.machine import INT_MIN, shift_right
from fyke.store import adjacency
from fyke.store.adjacency import END
from fyke.store.model import ABSENT, Store

UNKNOWN_LABELS = 255

_BUCKETS, _BUCKET_BITS = 21, 3
# Types and label sets are both numbered in turn. This has no factor in common with `_BUCKETS`.
_LABEL_STRIDE = 5
_ALL_BUCKETS = (1 << _BUCKETS * _BUCKET_BITS) - 1
_RELABELLED_HUB = INT_MIN


@kernel
def with_edge(word: int, kind: int, far_labels: int) -> int:
    shift = _BUCKET_BITS * ((kind + _LABEL_STRIDE * far_labels) % _BUCKETS)
    return word | (1 | (word >> shift & 3) << 1) << shift


@kernel
def note_edge(store: Store, node: int, kind: int, far: int) -> None:
    word = with_edge(store.signatures[node], kind, store.nodes[far].state.labels)
    store.signatures[node] = word | (_ALL_BUCKETS if store.signatures[far] & _RELABELLED_HUB else 0)


@kernel
def note_labels(store: Store, node: int) -> None:
    """Update the summaries after a node was added, deleted or relabelled."""
    lists, state, word = store.adjacency, store.nodes[node].state, store.signatures[node]
    store.node_label_sets[node] = UNKNOWN_LABELS
    if state.presence == ABSENT:
        return
    if state.labels == 0 and not store.had_bare_node:
        store.had_bare_node = True
        store.label_generation += 1
    if word & _RELABELLED_HUB:
        return
    store.signatures[node] |= _RELABELLED_HUB if adjacency.is_hub(lists, node) else 0
    at = adjacency.seek(lists, node, 0, 0)
    while lists.entries[at].group != END:
        note_edge(store, lists.entries[at].node, lists.entries[at].group >> 1, node)
        at = adjacency.onward(lists, at + 1)


@kernel
def cache_label_set(store: Store, node: int) -> None:
    state = store.nodes[node].state
    is_unsure = state.presence == ABSENT or store.signatures[node] & _RELABELLED_HUB != 0
    store.node_label_sets[node] = UNKNOWN_LABELS if is_unsure else min(state.labels, UNKNOWN_LABELS)


@kernel
def note_erasure(store: Store, node: int, edge: int) -> None:
    """Recompute a node's signature at random, about once in as many erasures as it has edges."""
    lists, run = store.adjacency, store.adjacency.first[node]
    draw = shift_right((store.seq + edge) * SPREAD, 48)
    if draw * run.size >> 16 != 0 or adjacency.is_hub(lists, node):
        return
    word = store.signatures[node] & _RELABELLED_HUB if run.size != 0 else 0
    for at in range(run.start, run.start + run.size):
        label_set = store.node_label_sets[lists.entries[at].node]
        if label_set == UNKNOWN_LABELS:
            return
        word = with_edge(word, lists.entries[at].group >> 1, label_set)
    store.signatures[node] = word
