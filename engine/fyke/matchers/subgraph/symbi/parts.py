"""Find the nodes at which a search can enter a connected part of the pattern, a batch at a time.

Cost: the live nodes of the part's root. With no index, every node of the graph.
"""

from fyke.matchers.subgraph.symbi.domains import barred_node, make_room, put_option
from fyke.matchers.subgraph.symbi.index import Index, counter, possible_vertices
from fyke.matchers.subgraph.symbi.state import NONE, Frame, Search
from fyke.native import kernel
from fyke.native.machine import lowest_bit
from fyke.store.model import Store
from fyke.views.view import node_passes

_AT_A_TIME = 64


@kernel
def entrance(index: Index, unreached: int) -> tuple[int, int]:
    """Return the vertex to enter by and the first cursor, which is zero if a part has no match."""
    pattern, root, cursor = index.pattern, NONE, 0
    if not index.keeps_dcs:
        return lowest_bit(pattern.entrances & unreached), 1
    roots = pattern.roots & unreached
    while roots != 0:
        root = lowest_bit(roots)
        roots &= roots - 1
        cursor = counter(index, 0, pattern.vertices[root].chain)
        if cursor == 0:
            break
    return root, cursor


@kernel
def refill(index: Index, search: Search, store: Store, frame: Frame) -> None:
    """Give a frame its next options. The frame's cursor is a slot or a node, or zero at the end."""
    vertex, domain = frame.vertex, search.domains[len(index.pattern.arcs) + frame.vertex]
    barred = barred_node(search, vertex)
    make_room(search, domain, _AT_A_TIME)
    frame.next = frame.stop = domain.first
    for _ in range(_AT_A_TIME):
        if index.keeps_dcs:
            node, fits = index.slots.nodes[frame.cursor], True
            frame.cursor = counter(index, frame.cursor, index.pattern.vertices[vertex].chain)
        else:
            node = frame.cursor
            possible = possible_vertices(index, store, node) if node < len(store.nodes) else 0
            fits = possible >> vertex & 1 != 0 and node_passes(index.view, store, vertex, node)
            frame.cursor = node + 1 if node < len(store.nodes) else 0
        put_option(search, frame.stop, node, 0, 1)
        frame.stop += fits and node != barred
        search.work += 1
        if frame.cursor == 0:
            return
