"""The state of one backtracking search. It holds copies, never positions in the store."""

from fyke.native import Int32, Struct, UInt32, Vec, kernel, struct
from fyke.views.view import Link

NONE = -1


@struct
class Option(Struct):
    """A way to go on: a node, and the edge that leads to it."""

    node: Int32
    edge: Int32
    weight: int  # The ways to choose its edges to the other bound neighbours.


@struct
class Progress(Struct):
    """How far a match has come, as sets of the pattern's vertices and edges."""

    bound: UInt32
    frontier: UInt32  # The neighbours of bound vertices.
    isolated: UInt32  # Those that were found to have only bound neighbours.
    touched: int  # The edges with a bound end.
    closable: int  # The edges that have both ends bound, and are not bound themselves.
    bound_edges: int
    # What was bound when the guards were last tested.
    tested: UInt32
    tested_edges: int
    factor: int  # When counting, the ways to choose the edges that were passed over.


@struct
class Frame(Struct):
    """One choice: of a vertex's node with the edge that leads to it, or of only one of those."""

    vertex: Int32
    edge: Int32
    first: int
    next: int
    stop: int
    before: Progress


@struct
class Shelf(Struct):
    """The options of an arc from its bound source, or of an isolated vertex."""

    # What it is about. Whenever that changes, it starts afresh.
    search: int
    arc: Int32
    source: Int32

    total: int  # The weight of all its options, which is known before they are listed.
    asked: int  # How often it has sent a question on to the store.
    stocked: bool  # Whether its options are listed, in `shelved[first:stop]`.
    in_order: bool
    sieve: int  # A bit for each listed node's number modulo 64, which answers most questions.
    first: int
    stop: int
    room: int


@struct
class Search(Struct):
    match: Vec[Int32]  # Nodes by vertex and then edges, with zero for what is unbound.
    slots: Vec[Int32]  # Of the bound nodes.
    progress: Progress
    frames: Vec[Frame]
    options: Vec[Option]  # Those of each frame in turn.

    number: int  # It changes when the graph may have.
    shelves: Vec[Shelf]  # Placed as in `match`. Only one arc of an edge is in use at a time.
    shelved: Vec[Option]

    # A match that uses the changed element several times belongs to the first variable that does.
    # So a later variable's search keeps the element from these earlier ones.
    changed_node: int
    earlier_vertices: int
    changed_edge: int
    earlier_edges: int

    diff: int
    two_way: bool
    counting: bool
    work: int  # Done since the last choice.

    # Room to work in.
    links: Vec[Link]
    spare: Vec[Option]
    tail: Vec[Int32]  # Shelves.
    tail_weights: Vec[int]
    ways: Vec[int]


@kernel
def is_bound(search: Search, first: int, stop: int, element: int) -> bool:
    """Whether this part of the match holds an element."""
    for at in range(first, stop):
        if search.match[at] == element:
            return True
    return False
