"""The state of one standing `scc`. Its arrays are indexed by node.

Every node number is in a component, even one that is unused. Such a number has no edge, so it is a
component of its own, and is ready for the next node that gets it.
"""

from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.components import order
from fyke.matchers.components.order import Position
from fyke.matchers.detours import Detours
from fyke.matchers.pairs import PairBuffer
from fyke.matchers.stepwise import Progress, Waste
from fyke.native import Byte, Int32, Struct, Vec, interner, kernel, struct
from fyke.native.heap import Ranked
from fyke.native.machine import INT_MIN, shift_right
from fyke.store.model import Store
from fyke.views.links import ANYONE, Link, follow
from fyke.views.view import View

# Ways to go: along the arrows, and against them. A component has a tree that leads each way.
ALONG, AGAINST = 0, 1

_FNV_BASIS, _FNV_PRIME = 0xCBF29CE484222325 - (1 << 64), 0x100000001B3
_MIX = 0xD6E8FEB86659FD93 - (1 << 64)


@struct
class Member(Struct):
    next: Int32  # A circular list of the component's members.
    previous: Int32
    size: Int32  # For a root, the number of members.


@struct
class Tree(Struct):
    """The spanning trees, in one direction, of all the components that have trees."""

    parents: Vec[Int32]
    order: Vec[Position]  # A parent comes before its child. Other nodes are not in it.


@struct
class Found(Struct):
    """A node that a search has found, and the queue index of the node that it was found from."""

    node: Int32
    earlier: Int32


@struct
class Frontier(Struct):
    """One direction of a bidirectional search among the components."""

    waiting: Vec[Ranked]
    expanded: Vec[Int32]
    arcs: Vec[int]
    work: int


@struct
class Components(Struct):
    view: View
    progress: Progress
    buffer: PairBuffer
    least_size: int
    edge_count: int

    roots: Vec[Int32]
    members: Vec[Member]
    ranks: Vec[Position]  # The roots, in an order that every edge between components follows.
    outward: Tree
    inward: Tree
    row_roots: Vec[Int32]  # The root in a node's row, or zero if it has no row.
    # A tree may keep an edge that is gone, for as long as two-way links join its ends.
    detours: Detours
    waste: Waste

    moved: Vec[Int32]  # The nodes that may have another root since the step began.
    resized: Vec[Int32]  # The roots that have gained or lost members.

    # Scratch space, which means nothing between steps. The arrays by node are left all zero.
    links: Vec[Link]
    queue: Vec[Found]
    places: Vec[Int32]
    flags: Vec[Byte]
    orphans: Vec[Ranked]
    forward: Frontier
    backward: Frontier
    cycle: Vec[Int32]


@kernel
def tree_of(state: Components, way: int) -> Tree:
    return state.inward if way else state.outward


@kernel
def neighbours(state: Components, store: Store, node: int, way: int) -> int:
    """Fill `state.links` with the nodes that are one edge on, and count them."""
    ways = BACKWARD if way else FORWARD
    state.progress.work += follow(state.view, store, 0, ways, node, ANYONE, state.links)
    return len(state.links)


@kernel
def enqueue(state: Components, node: int, earlier: int) -> None:
    found = state.queue.add()
    found.node, found.earlier = node, earlier


@kernel
def stable_hash(store: Store, node: int) -> int:
    """Hash an id by FNV-1a, and mix it. Rows depend on the hash, so it must never change."""
    (start, length), mixed = interner.span_of(store.node_ids, node), _FNV_BASIS
    for at in range(start, start + length):
        mixed = (mixed ^ store.node_ids.data[at]) * _FNV_PRIME
    mixed = (mixed ^ shift_right(mixed, 32)) * _MIX
    return mixed ^ shift_right(mixed, 32) ^ INT_MIN  # So that it sorts as if it had no sign.


@kernel
def outranks(store: Store, node: int, node_hash: int, rival: int, rival_hash: int) -> bool:
    """Whether a node, rather than its rival, is to be the root of a component that has both."""
    if node_hash != rival_hash:
        return node_hash < rival_hash
    return interner.precedes(store.node_ids, node, rival)


@kernel
def stand_alone(state: Components, node: int) -> None:
    member = state.members[node]
    state.roots[node] = member.next = member.previous = node
    member.size = 1


@kernel
def join(state: Components, node: int, root: int) -> None:
    """Add a node to a root's members, without removing it from its old circular list."""
    last = state.members[root].previous
    state.members[node].next, state.members[node].previous = root, last
    state.members[last].next = state.members[root].previous = node
    state.members[root].size += 1
    state.roots[node] = root


@kernel
def resize(state: Components, nodes: int) -> None:
    state.roots.resize(nodes)
    state.members.resize(nodes)
    state.ranks.resize(nodes)
    state.row_roots.resize(nodes)
    state.places.resize(nodes)
    state.flags.resize(nodes)


@kernel
def make_room(state: Components, store: Store) -> None:
    known = len(state.roots)
    if known < len(store.nodes):
        resize(state, len(store.nodes))
    for node in range(known, len(store.nodes)):
        stand_alone(state, node)
        order.append(state.ranks, node)
    for way in range(2):
        tree_of(state, way).parents.resize(len(store.nodes))
        tree_of(state, way).order.resize(len(store.nodes))
