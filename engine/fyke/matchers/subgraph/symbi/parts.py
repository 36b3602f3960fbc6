"""Find the nodes at which a search can enter a connected part of the pattern, a batch at a time.

Cost: the live nodes of the part's root, which the index keeps in a chain.
"""

from fyke.matchers.subgraph.symbi.domains import barred_node, make_room, put_option
from fyke.matchers.subgraph.symbi.index import Index, counter
from fyke.matchers.subgraph.symbi.state import NONE, Frame, Search
from fyke.native import kernel
from fyke.native.machine import lowest_bit

_AT_A_TIME = 64


@kernel
def entrance(index: Index, unreached: int) -> tuple[int, int]:
    """Return the vertex to enter by and the first cursor, which is zero if a part has no match."""
    pattern, root, cursor = index.pattern, NONE, 0
    roots = pattern.roots & unreached
    while roots != 0:
        root = lowest_bit(roots)
        roots &= roots - 1
        cursor = counter(index, 0, pattern.vertices[root].chain)
        if cursor == 0:
            break
    return root, cursor


@kernel
def refill(index: Index, search: Search, frame: Frame) -> None:
    """Give a frame its next options. The frame's cursor is a slot, or zero at the end."""
    vertex, domain = frame.vertex, search.domains[len(index.pattern.arcs) + frame.vertex]
    barred = barred_node(search, vertex)
    make_room(search, domain, _AT_A_TIME)
    frame.next = frame.stop = domain.first
    for _ in range(_AT_A_TIME):
        node = index.slots.nodes[frame.cursor]
        frame.cursor = counter(index, frame.cursor, index.pattern.vertices[vertex].chain)
        put_option(search, frame.stop, node, 0, 1)
        frame.stop += node != barred
        search.work += 1
        if frame.cursor == 0:
            return
