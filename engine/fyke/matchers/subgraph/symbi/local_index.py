"""The local index: the links of the nodes round one change, each read from the store only once.

The candidate space holds no links, so the local index stands in for the paper's edges of the DCS.
Layout: a small hash table of local lists, by node and kind of arc, each a range of one array. The
array is emptied when the graph may have changed or when it has grown large, so a local list is
valid only until the next one is taken. A hub with a filtered list for an arc's target has a
separate local list for that target. A hub's local list starts as an estimate, and is loaded only if
that costs less than asking the store about each node in question.
Source: RapidFlow's local index. This one is filled on demand.
"""

from fyke.matchers.subgraph.symbi.index import Index, live_vertices
from fyke.matchers.subgraph.symbi.pattern import Arc
from fyke.matchers.subgraph.symbi.state import LOCAL_INDEX_BITS, Frame, LocalList, Search
from fyke.native import inlined, kernel, noinline
from fyke.native.intmap import SPREAD
from fyke.native.machine import shift_right
from fyke.store.adjacency import is_hub, prefetch_list
from fyke.store.model import Store
from fyke.views.filtered import ANY_FAR_END
from fyke.views.links import follow, gather, rough_count

MANY = 256  # A node with fewer links is loaded without asking whether they are needed.
AHEAD = 3  # Options to prefetch for. Searching from this many outlasts a cache miss.

_MOST_LINKS = 1 << 14  # Plus a few hubs' links. More would not stay in the CPU's cache.
_FAR_SHIFT = 40  # Where the far variable lies in a local list's key.


@kernel
def clear(search: Search) -> None:
    search.generation += 1
    search.indexed.used = search.longest_list = 0


@kernel
def _barred_edge(search: Search, arc: Arc) -> int:
    return search.changed_edge if search.earlier_edges >> arc.edge & 1 else 0


@kernel
def _far_of(index: Index, store: Store, arc: Arc, node: int) -> int:
    is_filtered = index.view.filtered.far_variables >> arc.target & 1 != 0
    return arc.target + 1 if is_filtered and is_hub(store.adjacency, node) else ANY_FAR_END


@kernel
def begin(search: Search, local: LocalList) -> None:
    """Start a local list at the end of the array."""
    if search.indexed.used > _MOST_LINKS + 4 * search.longest_list:
        clear(search)
    local.first, local.generation, local.loaded = search.indexed.used, search.generation, True


@noinline
def load(index: Index, search: Search, store: Store, arc: Arc, local: LocalList) -> None:
    indexed, node = search.indexed, search.match[arc.source]
    begin(search, local)
    far = local.key >> _FAR_SHIFT
    gather(index.view, store, arc.edge, arc.ways, node, far, _barred_edge(search, arc), indexed)
    local.size = indexed.used - local.first
    search.longest_list = max(search.longest_list, local.size)
    search.work += 1 + local.size


@inlined
def list_for(index: Index, search: Search, store: Store, arc: Arc) -> LocalList:
    """Return the local list of an arc's bound source."""
    node = search.match[arc.source]
    far = _far_of(index, store, arc, node)
    key = far << _FAR_SHIFT | node << 8 | arc.kind << 1 | search.earlier_edges >> arc.edge & 1
    local = search.local_index[shift_right(key * SPREAD, 64 - LOCAL_INDEX_BITS)]
    if local.key != key or local.generation != search.generation:
        local.key, local.generation = key, search.generation
        local.loaded = local.pruned = False
        local.size = rough_count(index.view, store, arc.edge, arc.ways, node, far)
        if local.size < MANY:
            load(index, search, store, arc, local)
    return local


@noinline
def prune(index: Index, search: Search, store: Store, arc: Arc, local: LocalList) -> None:
    """Note the live pairs of a loaded list's nodes, and drop the nodes that have none of use."""
    nodes, edges = search.indexed.nodes, search.indexed.edges
    first, stop, kept = local.first, local.first + local.size, local.first
    search.fits.resize(len(nodes))
    for at in range(first, stop):  # All are prefetched first, so that the cache misses overlap.
        index.live.prefetch(nodes[at])
    for at in range(first, stop):
        fits = live_vertices(index, nodes[at]) & arc.peers
        nodes[kept], edges[kept], search.fits[kept] = nodes[at], edges[at], fits
        kept += fits != 0
    if index.pattern.leaves >> arc.target & 1 == 0:  # No search reads the list of a leaf's node.
        for at in range(first, kept):
            store.adjacency.first.prefetch(nodes[at])
    local.size, local.pruned = kept - first, True


@inlined
def prefetch(search: Search, store: Store, frame: Frame) -> None:
    """Prefetch the adjacency lists of the options a little after a frame's next option."""
    if frame.next + AHEAD < frame.stop:
        far = min(frame.next + 4 * AHEAD, frame.stop - 1)
        store.adjacency.first.prefetch(search.options.nodes[far])
        prefetch_list(store.adjacency, search.options.nodes[frame.next + AHEAD])


@noinline
def ask_store(index: Index, search: Search, store: Store, arc: Arc, to: int) -> int:
    """Fill `search.links` with an arc's edges from its bound source to `to`, and count them."""
    links, barred = search.links, _barred_edge(search, arc)
    follow(index.view, store, arc.edge, arc.ways, search.match[arc.source], to, links)
    search.work += 1 + len(links)
    for at in range(len(links) if barred != 0 else 0):
        if links[at].edge == barred:
            links[at] = links[len(links) - 1]
            links.pop()
            break
    return len(links)
