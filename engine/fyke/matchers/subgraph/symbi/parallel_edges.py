"""Intersect a neighbour at a time, where a hub's edges are mostly parallel.

Two nodes with many edges between them are hubs, though each may have only one neighbour. Once
listing such a hub has been wasteful, the view keeps its links sorted by neighbour. The search then
tests each neighbour once, and lists only the links to those that the other arcs reach too.
Cost: the hub's distinct neighbours, and the links to the neighbours that are kept.
"""

from fyke.matchers.subgraph.symbi import local_index
from fyke.matchers.subgraph.symbi.index import Index
from fyke.matchers.subgraph.symbi.pattern import Arc
from fyke.matchers.subgraph.symbi.state import LocalList, Search, arc_toward
from fyke.native import kernel, noinline
from fyke.native.machine import lowest_bit
from fyke.store import adjacency
from fyke.store.model import Store
from fyke.store.runs import END
from fyke.views.filtered import ANY_FAR_END, BY_NEIGHBOUR
from fyke.views.filtering import note_scan
from fyke.views.links import filtered_list, follow_first, reserve


@kernel
def _is_reached(index: Index, search: Search, store: Store, edges: int, arc: Arc, far: int) -> bool:
    """Whether each of these pattern edges has a link to `far`, as the arc's target."""
    while edges != 0:
        other = index.pattern.arcs[arc_toward(index.pattern, lowest_bit(edges), arc.target)]
        edges &= edges - 1
        near = search.match[other.source]
        follow_first(index.view, store, other.edge, other.ways, near, far, search.links, 1)
        search.work += 1
        if len(search.links) == 0:
            return False
    return True


@noinline
def load_common(
    index: Index, search: Search, store: Store, arc: Arc, others: int, local: LocalList
) -> None:
    """Load a local list for a single use, if the view has the node's links by neighbour."""
    number = filtered_list(
        index.view, search.match[arc.source], arc.edge, arc.ways, ANY_FAR_END, BY_NEIGHBOUR
    )
    if number == 0:
        return
    lists, indexed = index.view.filtered.lists, search.indexed
    local_index.begin(search, local)
    run, place = adjacency.start_of(lists, number)
    far = adjacency.key_at(lists, run, place) >> 32
    while far != END:
        if _is_reached(index, search, store, others, arc, far):
            count = local_index.ask_store(index, search, store, arc, far)
            reserve(indexed, count)
            for at in range(count):
                indexed.nodes[indexed.used + at] = far
                indexed.edges[indexed.used + at] = search.links[at].edge
            indexed.used += count
        run, place = adjacency.seek(lists, number, far + 1, 0)
        far = adjacency.key_at(lists, run, place) >> 32
    local.size, local.key = indexed.used - local.first, 0


@noinline
def count_neighbours(search: Search, local: LocalList) -> int:
    """Count the distinct nodes in a sorted local list."""
    nodes, count = search.indexed.nodes, min(local.size, 1)
    for at in range(local.first + 1, local.first + local.size):
        count += nodes[at] != nodes[at - 1]
    return count


@noinline
def note_parallels(
    index: Index, search: Search, store: Store, arc: Arc, links: int, needed: int
) -> None:
    """Record that going by neighbour would have read only `needed` of an arc's links."""
    node = search.match[arc.source]
    note_scan(index.view, store, node, arc.edge, arc.ways, ANY_FAR_END, BY_NEIGHBOUR, links, needed)
