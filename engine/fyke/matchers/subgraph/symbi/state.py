"""The state of one backtracking search. It holds copies, never positions in the store."""

from fyke import limits
from fyke.matchers.subgraph.symbi.pattern import Pattern, Shortcuts
from fyke.native import Int32, Struct, UInt32, Vec, kernel, struct
from fyke.native.lanes import LANES, equal_lanes
from fyke.native.slices import SLACK
from fyke.views.links import Link, Neighbours

NONE = -1
ALL = -1  # The set of all vertices.
LOCAL_INDEX_BITS = 7


@struct
class Progress(Struct):
    """How far a match has come, as sets of the pattern's vertices, edges and guards."""

    bound: UInt32
    frontier: UInt32  # The neighbours of bound vertices.
    touched: int  # The edges with a bound end.
    applied: int  # The touched edges that have narrowed the domain of their other end.
    closable: int  # The edges that have both ends bound, and are not bound themselves.
    bound_edges: int
    untested: int
    factor: int  # How many matches each match that is found stands for.


@struct
class Domain(Struct):
    """The options for one choice. Each is a node, an edge, or a node with an edge to it.

    An option's weight is the number of ways to choose its edges to the other bound neighbours.
    """

    first: int
    size: int  # An estimate, until the domain is listed.
    room: int
    edges: int  # The pattern edges from bound vertices, which all options satisfy.
    guards: int  # The guards that all options have passed.
    failing_set: int  # The vertices whose bindings have narrowed the domain.
    arc: Int32  # The arc that the options' edges fit.
    listed: bool
    weighted: bool  # Whether some weight may be more than one.


@struct
class Frame(Struct):
    vertex: Int32
    edge: Int32
    is_last: bool  # Whether `last_choice` can count this frame's matches.
    next: int
    stop: int
    cursor: int  # For the entrance of a part, where `parts` finds more options.
    failing_set: int  # The vertices whose bindings the outcomes so far depend on.
    before: Progress


@struct
class LocalList(Struct):
    """An entry of the local index: one node's links by one kind of arc."""

    key: int
    generation: int
    first: Int32
    size: Int32  # An estimate, until the list is loaded.
    loaded: bool
    pruned: bool


@struct
class LastChoice(Struct):
    """The plan by which `last_choice` counts the latest frame's matches."""

    arc: int  # The arc from the frame's vertex to a counted vertex.
    wider: int  # The counted vertex's domain so far, if it has one.
    other: int  # The domain of one more counted vertex, if there is one.
    other_free: int


@struct
class Search(Struct):
    match: Vec[Int32]  # Nodes by vertex and then edges, with zero for what is unbound.
    progress: Progress
    frames: Vec[Frame]
    last: LastChoice
    # First one domain for each arc, so that a vertex has one for each count of bound neighbours.
    # Then one for each place in the match: for a part's entrance, or an edge between bound ends.
    domains: Vec[Domain]
    options: Neighbours
    weights: Vec[int]

    generation: int  # Raised to empty the local index, as when the graph may have changed.
    local_index: Vec[LocalList]
    indexed: Neighbours
    fits: Vec[UInt32]  # For each indexed link, the vertices that its node might stand for.
    longest_list: int

    # A match that uses the changed element several times belongs to the first variable that does.
    # So a later variable's search keeps the element from these earlier ones.
    changed_node: int
    earlier_vertices: int
    changed_edge: int
    earlier_edges: int

    diff: int
    two_way: bool
    counting: bool
    shortcuts: Shortcuts
    copies: int  # How many symmetries to apply to each match, and where they start.
    first_image: int
    work: int  # The work done since the last choice.
    partial_matches: int  # How many partial matches the search has ever tried to extend.

    # Scratch space.
    links: Vec[Link]
    tail: Vec[Int32]  # The domains of the isolated vertices that are being counted.
    tail_weights: Vec[int]
    ways: Vec[int]

    def size_for(self, pattern: Pattern) -> None:
        """Make room for a search for this pattern."""
        places = len(pattern.vertices) + len(pattern.arc_of_edge)
        self.match.resize(max(places, limits.MAX_PATTERN_NODES))
        self.domains.resize(len(pattern.arcs) + places)
        self.local_index.resize(1 << LOCAL_INDEX_BITS)
        self.options.nodes.resize(SLACK)
        self.generation = 1


@kernel
def places_of(pattern: Pattern) -> int:
    return len(pattern.vertices) + len(pattern.arc_of_edge)


@kernel
def arc_toward(pattern: Pattern, edge: int, vertex: int) -> int:
    number = pattern.arc_of_edge[edge]
    return number if pattern.arcs[number].target == vertex else pattern.arcs[number].reverse


@kernel
def holders(search: Search, node: int) -> int:
    """Return the vertices that are bound to a node."""
    found, bound = equal_lanes(search.match, 0, node), search.progress.bound
    if bound >> LANES != 0:
        found |= equal_lanes(search.match, LANES, node) << LANES
    return found & bound


@kernel
def is_edge_bound(pattern: Pattern, search: Search, edge: int) -> bool:
    found = False
    for at in range(len(pattern.vertices), places_of(pattern)):
        found |= search.match[at] == edge
    return found
