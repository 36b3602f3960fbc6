"""A byte and a word for each node, from which a search can tell that it is of no use, unvisited.

Layout: the byte is its shade: the number of its label set, or `UNSURE`. The word has buckets of
three bits, which say whether it has at least one, two or three edges in them. An edge falls into a
bucket by its type and by the label set of its far end.
Invariant: a word claims no fewer edges than its node has as of any stamp that is not settled. A
shade other than `UNSURE` holds as of all those stamps.
Cost: constant for an edge, averaged over deletions. A change of labels costs the node's edges, but
a hub pays that only once: from then on it is `_RESTLESS`, and fills all its neighbours' buckets.
Source: the neighbour label frequency filter, which RapidFlow keeps for each query.
"""

from fyke.native import kernel
from fyke.native.intmap import SPREAD
from fyke.native.machine import INT_MIN, shift_right
from fyke.store import adjacency
from fyke.store.adjacency import END
from fyke.store.model import ABSENT, Store

UNSURE = 255

_BUCKETS, _BUCKET_BITS = 21, 3
# Types and label sets are both numbered in turn. This has no factor in common with `_BUCKETS`.
_LABEL_STRIDE = 5
_ALL_BUCKETS = (1 << _BUCKETS * _BUCKET_BITS) - 1
_RESTLESS = INT_MIN


@kernel
def with_edge(word: int, kind: int, far_labels: int) -> int:
    shift = _BUCKET_BITS * ((kind + _LABEL_STRIDE * far_labels) % _BUCKETS)
    return word | (1 | (word >> shift & 3) << 1) << shift


@kernel
def note_edge(store: Store, node: int, kind: int, far: int) -> None:
    word = with_edge(store.signatures[node], kind, store.nodes[far].state.labels)
    store.signatures[node] = word | (_ALL_BUCKETS if store.signatures[far] & _RESTLESS else 0)


@kernel
def note_labels(store: Store, node: int) -> None:
    """Take in that a node has come, has gone, or has other labels."""
    lists, state, word = store.adjacency, store.nodes[node].state, store.signatures[node]
    store.shades[node] = UNSURE
    if state.presence == ABSENT:
        return
    if state.labels == 0 and not store.had_bare_node:
        store.had_bare_node = True
        store.label_era += 1
    if word & _RESTLESS:
        return
    store.signatures[node] |= _RESTLESS if adjacency.is_hub(lists, node) else 0
    at = adjacency.seek(lists, node, 0, 0)
    while lists.entries[at].group != END:
        note_edge(store, lists.entries[at].node, lists.entries[at].group >> 1, node)
        at = adjacency.onward(lists, at + 1)


@kernel
def settle_shade(store: Store, node: int) -> None:
    state = store.nodes[node].state
    is_unsure = state.presence == ABSENT or store.signatures[node] & _RESTLESS != 0
    store.shades[node] = UNSURE if is_unsure else min(state.labels, UNSURE)


@kernel
def note_erasure(store: Store, node: int, edge: int) -> None:
    """Count a node's edges afresh, about once in as many erasures as it has edges."""
    lists, run = store.adjacency, store.adjacency.first[node]
    draw = shift_right((store.seq + edge) * SPREAD, 48)
    if draw * run.size >> 16 != 0 or adjacency.is_hub(lists, node):
        return
    word = store.signatures[node] & _RESTLESS if run.size != 0 else 0
    for at in range(run.start, run.start + run.size):
        shade = store.shades[lists.entries[at].node]
        if shade == UNSURE:
            return
        word = with_edge(word, lists.entries[at].group >> 1, shade)
    store.signatures[node] = word
