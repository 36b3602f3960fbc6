"""Label a graph's two-way links so that the labels show which sets of links cut it apart.

A link is a pair of nodes, and is two-way if edges that pass a test lead both ways between them.
Each link outside a spanning forest gets a hash as its label, and each link of the forest the XOR of
the hashes of the outside links whose cycles pass through it.

Invariant: a cycle crosses a cut an even number of times, so the labels of a cut's links have an XOR
of zero. Links whose labels are linearly independent therefore contain no cut. An unlucky hash can
only make harmless links look like a cut.
Cost: one depth-first search, and 24 bytes a node, for each test.
Paper: Pritchard and Thurimella, "Fast computation of small cuts via cycle space sampling".
"""

from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD
from fyke.matchers.pairs import SECOND
from fyke.native import Int32, Struct, Vec, entry, kernel, struct
from fyke.native.intmap import SPREAD
from fyke.native.machine import count_bits, shift_right
from fyke.store.model import Store
from fyke.views.links import ANYONE, Link, follow, follow_first
from fyke.views.matches import Matches
from fyke.views.view import View


@struct
class Vertex(Struct):
    parent: Int32  # The node's parent in the forest. A root is its own parent.
    # The node's 2-edge-connected component. During the search: the cycles through its parent link.
    component: Int32
    met_by: Int32  # The last node that had this one as a neighbour, so that a link counts once.
    label: int  # The label of the link to the parent.


@struct
class CycleSpace(Struct):
    tests: int  # The edge tests that are labelled.
    undirected: int  # The tests for which an edge in one direction makes a link two-way.
    nodes: int  # The number of nodes when the graph was labelled, or zero if it is not.
    vertices: Vec[Vertex]  # By test and node.
    links: Vec[Link]


@struct
class Search(Struct):
    test: int
    roots_tried: int
    stack: Vec[int]  # Nodes to visit, each packed with the node that found it.
    order: Vec[Int32]
    links: Vec[Link]


@kernel
def _vertex(space: CycleSpace, test: int, node: int) -> Vertex:
    return space.vertices[count_bits(space.tests & ((1 << test) - 1)) * space.nodes + node]


@kernel
def _hash(test: int, one: int, other: int) -> int:
    mixed = (min(one, other) << 32 | max(one, other)) * SPREAD + test
    mixed = (mixed ^ shift_right(mixed, 32)) * SPREAD
    return mixed ^ shift_right(mixed, 29)


@kernel
def share_a_cycle(space: CycleSpace, test: int, one: int, other: int) -> bool:
    """Whether two nodes were joined by two routes of two-way links that have no link in common."""
    if one == other or max(one, other) >= space.nodes:
        return False
    return _vertex(space, test, one).component == _vertex(space, test, other).component


@kernel
def label_of(space: CycleSpace, test: int, one: int, other: int) -> int:
    if _vertex(space, test, one).parent == other:
        return _vertex(space, test, one).label
    if _vertex(space, test, other).parent == one:
        return _vertex(space, test, other).label
    return _hash(test, one, other)


@kernel
def are_independent(labels: Vec[int]) -> bool:
    """Whether labels are linearly independent, by Gaussian elimination over GF(2) in place."""
    for at in range(len(labels)):
        if labels[at] == 0:
            return False
        pivot = labels[at] & -labels[at]
        for later in range(at + 1, len(labels)):
            labels[later] ^= labels[at] if labels[later] & pivot else 0
    return True


@kernel
def has_edge(
    space: CycleSpace, view: View, store: Store, test: int, ways: int, node: int, far: int
) -> bool:
    """Whether an edge serves the link between two nodes in one direction."""
    ways = EITHER_WAY if space.undirected >> test & 1 else ways
    follow_first(view, store, test, ways, node, far, space.links, 1)
    return len(space.links) != 0


@kernel
def _visit(space: CycleSpace, search: Search, view: View, store: Store, node: int) -> None:
    test, vertex = search.test, _vertex(space, search.test, node)
    ways = EITHER_WAY if space.undirected >> test & 1 else FORWARD
    search.order.push(node)
    follow(view, store, test, ways, node, ANYONE, search.links)
    for at in range(len(search.links)):
        far = search.links[at].node
        other = _vertex(space, test, far)
        is_new = far != node and far != vertex.parent and other.met_by != node
        other.met_by = node
        if not is_new or not has_edge(space, view, store, test, BACKWARD, node, far):
            continue
        if other.parent == 0:
            search.stack.push(far << 32 | node)
        else:  # The search is depth-first, so this is an ancestor.
            vertex.label ^= _hash(test, node, far)
            other.label ^= _hash(test, node, far)
            vertex.component += 1
            other.component -= 1


@kernel
def _sum_subtrees(space: CycleSpace, search: Search) -> None:
    test, order = search.test, search.order
    for at in range(len(order) - 1, -1, -1):
        vertex = _vertex(space, test, order[at])
        if vertex.parent != order[at]:
            _vertex(space, test, vertex.parent).label ^= vertex.label
            _vertex(space, test, vertex.parent).component += vertex.component
    for at in range(len(order)):
        vertex = _vertex(space, test, order[at])
        parent, is_on_cycle = _vertex(space, test, vertex.parent), vertex.component != 0
        vertex.component = parent.component if is_on_cycle else order[at]


@entry
def label_links(
    space: CycleSpace, search: Search, view: View, store: Store, matches: Matches
) -> bool:
    """Continue labelling the links of one test, and return whether that is done."""
    while len(search.stack) > 0 or search.roots_tried < space.nodes - 1:
        if matches.work_left <= 0:
            return False
        if len(search.stack) == 0:
            search.roots_tried += 1
            search.stack.push(search.roots_tried << 32 | search.roots_tried)
        found = search.stack.pop()
        matches.work_left -= 1
        if _vertex(space, search.test, found >> 32).parent == 0:
            _vertex(space, search.test, found >> 32).parent = found & SECOND
            began = view.work
            _visit(space, search, view, store, found >> 32)
            matches.work_left -= view.work - began
    _sum_subtrees(space, search)
    return True
