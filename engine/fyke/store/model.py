"""The store's records, and how to read them as of a stamp.

Every change to a node or an edge is one entry of `changes`, and its stamp is its place there,
counted from 1. The graph "as of" a stamp has that change and all before it. Nothing that a change
replaces is freed until the log is settled past it. Zero means "none" for every number here.
"""

from fyke.native import Byte, Int32, Struct, Vec, kernel, struct
from fyke.native.interner import Interner
from fyke.native.intmap import IntMap
from fyke.native.machine import INT_MIN
from fyke.native.pool import Pool
from fyke.store.adjacency import Adjacency

# A node is implied while only its edges have named it, and is dropped with the last of them.
ABSENT, IMPLIED, WRITTEN = range(3)

# Topics are bits that let a query skip steps that cannot concern it. Edge types share the low ones.
TYPE_TOPICS = 60
LINKED_NODES, LONE_NODES = 1 << TYPE_TOPICS, 2 << TYPE_TOPICS


@struct
class Cell(Struct):
    """A value, of one of the kinds of `fyke.events.msgpack`. A list's items are the next cells."""

    key: Int32  # The property's name, among the symbols.
    kind: Byte
    last: bool  # Whether it ends its element's properties.
    value: int  # A float's bits, a text's number among the strings, or a list's length.


@struct
class NodeState(Struct):
    presence: Byte
    labels: Int32  # Its number among the label sets.
    props: Int32  # Its first cell.


@struct
class Node(Struct):
    state: NodeState  # The latest. Earlier ones are in the log.
    changed: Int32  # The stamp of its latest change that is not yet settled.
    degree: Int32


@struct
class Edge(Struct):
    """One version of an edge. A write that changes an edge makes another, with another number."""

    src: Int32
    dst: Int32
    type: Int32
    born: Int32  # Zero once that is settled.
    died: Int32


@struct
class Details(Struct):
    id: Int32  # Among the strings.
    props: Int32


@struct
class Change(Struct):
    """A step's net change to one element. With no node and no edges, the step undid it."""

    seq: int
    clock: int
    two_way: bool  # Whether its step may both add matches and take them away.
    alone: bool  # Whether it adds or drops a node that has no edge at this stamp.
    removed: Int32
    added: Int32
    node: Int32
    earlier: Int32  # The stamp of this node's change before, if that is not yet settled.
    before: NodeState
    after: NodeState


@struct
class Store(Struct):
    seq: int
    clock: int
    changes: Vec[Change]
    step_start: int  # The stamp at which the current step began.
    touched: int  # What the latest call to apply steps changed, as topics.

    node_ids: Interner  # A node's number is that of its id.
    symbols: Interner  # Labels, types and property names.
    strings: Interner  # Property values and edge ids.
    label_sets: Interner  # Symbols in the order of their text, four bytes each.
    default_type: int

    nodes: Vec[Node]
    edges: Vec[Edge]
    unused_edges: Vec[Int32]
    # A bit for each edge that has a stamp. It stays in the CPU's cache, as `edges` would not.
    unsettled: Vec[int]
    # These two reach only as far as the last edge that needs them, so bare edges pay nothing.
    details: Vec[Details]
    times: Vec[int]  # With the top bit flipped, so that zero is `NO_TIME`.
    edges_by_id: IntMap  # From type and id to the edge's latest version.
    adjacency: Adjacency
    cells: Vec[Cell]
    cell_space: Pool

    node_count: int
    nodes_by_label_set: Vec[int]
    edges_by_type: Vec[int]
    absent_deletes: int

    # Room to work in, which means nothing between steps.
    draft_cells: Vec[Cell]
    draft_labels: Vec[Byte]
    doomed_edges: Vec[Int32]
    loose_nodes: Vec[Int32]
    known_ends: Vec[int]


@kernel
def node_at(store: Store, node: int, stamp: int) -> NodeState:
    state, changed = store.nodes[node].state, store.nodes[node].changed
    while changed > stamp:
        state, changed = store.changes[changed - 1].before, store.changes[changed - 1].earlier
    return state


@kernel
def exists_at(store: Store, edge: int, stamp: int) -> bool:
    """Whether an edge that some list holds is in the graph as of this stamp."""
    if store.unsettled[edge >> 6] >> (edge & 63) & 1 == 0:
        return True
    version = store.edges[edge]
    return version.born <= stamp and (version.died == 0 or version.died > stamp)


@kernel
def edge_id(store: Store, edge: int) -> int:
    return store.details[edge].id if edge < len(store.details) else 0


@kernel
def edge_props(store: Store, edge: int) -> int:
    return store.details[edge].props if edge < len(store.details) else 0


@kernel
def edge_time(store: Store, edge: int) -> int:
    return (store.times[edge] if edge < len(store.times) else 0) ^ INT_MIN


@kernel
def open_change(store: Store) -> Change:
    change = store.changes.add()
    change.seq, change.clock = store.seq, store.clock
    return change


@kernel
def topic_of(store: Store, change: Change) -> int:
    if change.node != 0:
        return LONE_NODES if change.alone else LINKED_NODES
    edge = max(change.removed, change.added)  # Two versions of an edge have one type.
    return 1 << store.edges[edge].type % TYPE_TOPICS if edge != 0 else 0
