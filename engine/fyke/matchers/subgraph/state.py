"""The state of one backtracking search. It holds copies, never positions in the store."""

from fyke import limits
from fyke.matchers.subgraph.pattern import Pattern, Shortcuts
from fyke.native import Int32, Struct, UInt32, Vec, kernel, struct
from fyke.native.lanes import LANES, equal_lanes
from fyke.native.runs import SLACK
from fyke.views.links import Link, Neighbours

NONE = -1
ALL = -1  # As a set of vertices.
LOCAL_INDEX_BITS = 7


@struct
class Progress(Struct):
    """How far a match has come, as sets of the pattern's vertices, edges and guards."""

    bound: UInt32
    frontier: UInt32  # The neighbours of bound vertices.
    touched: int  # The edges with a bound end.
    applied: int  # Those of them that have narrowed the domain of their other end.
    closable: int  # The edges that have both ends bound, and are not bound themselves.
    bound_edges: int
    untested: int
    factor: int  # How many matches each one that is found stands for.


@struct
class Domain(Struct):
    """The options for one choice: nodes, each with an edge that leads to it, or only one of those.

    An option's weight is the ways to choose its edges to the other bound neighbours.
    """

    first: int
    size: int  # An estimate, until it is listed.
    room: int
    edges: int  # Those from bound vertices, all of which it satisfies.
    guards: int  # Those that all its options have passed.
    failing_set: int  # The vertices whose nodes made it what it is.
    arc: Int32  # The one whose edges the options have.
    listed: bool
    weighted: bool  # Whether some weight may be more than one.


@struct
class Frame(Struct):
    vertex: Int32
    edge: Int32
    is_last: bool  # Whether `last_choice` can count through it.
    next: int
    stop: int
    cursor: int  # Where more options are to be found, at the start of a part.
    failing_set: int  # The vertices whose nodes the outcomes so far depend on.
    before: Progress


@struct
class LocalList(Struct):
    """One node's links by one kind of arc."""

    key: int
    generation: int
    first: Int32
    size: Int32  # An estimate, until it is stocked.
    loaded: bool
    pruned: bool


@struct
class LastChoice(Struct):
    """How to count through the latest frame."""

    arc: int  # From its vertex to one that is counted.
    wider: int  # The domain that this has already, if it has one.
    other: int  # The domain of one more counted vertex, if there is one.
    other_free: int


@struct
class Search(Struct):
    match: Vec[Int32]  # Nodes by vertex and then edges, with zero for what is unbound.
    progress: Progress
    frames: Vec[Frame]
    last: LastChoice
    # One for each arc, so that a vertex has one for each count of bound neighbours. Then one for
    # each place in the match: for the start of a part, or for an edge between bound vertices.
    domains: Vec[Domain]
    options: Neighbours
    weights: Vec[int]

    generation: int  # It changes when the graph may have.
    local_index: Vec[LocalList]
    indexed: Neighbours
    fits: Vec[UInt32]  # For each shelved link, the vertices that its node might stand for.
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
    copies: int  # The symmetries to apply to each match, and where they start.
    first_image: int
    work: int  # Done since the last choice.
    # The work of this search, until it finds something, and that of all which found nothing.
    fruitless_work: int
    has_found: bool
    wasted: int
    partial_matches: int  # How many it has ever tried to extend.

    # Room to work in.
    links: Vec[Link]
    tail: Vec[Int32]  # Domains.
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
    """The vertices that are bound to a node."""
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
