"""A search's plan and its state: the flat arrays that the planner writes and the kernels read.

A plan is a graph of *levels*. A level makes one choice, such as a node for a vertex, and then runs
a few *operations*, which fill *slots*. A slot is a set of nodes: those that an *arc* leads to from
one bound node, or the intersection of several such sets. A later level chooses from a slot.

A *place* is the index of a variable in a match: the vertices come first, and then the edges.
"""

from fyke.matchers.subgraph.guards import Guard
from fyke.native import Byte, Int32, Struct, UInt32, Vec, struct
from fyke.views.candidate_filter import CandidateFilter
from fyke.views.links import Link
from fyke.views.view import View

# The kinds of level.
UNPLANNED = 0  # The search pauses here, and the planner fills the level in.
START = 1  # Chooses nothing.
FORK = 2  # Chooses nothing, but goes to the level `first` instead if its slot is large.
VERTEX = 3  # Chooses a node from a slot.
ENTRANCE = 4  # Chooses any node of the graph, for a part of the pattern with no bound vertex.
EDGE = 5  # Chooses an edge between two bound nodes.
END = 6  # Counts the ways to bind the vertices that are left, and reports the match.

# The kinds of operation.
TAKE, INTERSECT, TALLY = range(3)

# A failing set has a bit for each vertex, and this bit for all the edges.
ANY_EDGE = 1 << 32
EVERYTHING = -1
NO_SLOT = 0
UNKNOWN_TOTAL = -1  # The weight of a slot that is deferred.


@struct
class Pattern(Struct):
    """The compiled tests of a pattern, which all of its plans share."""

    view: View
    filter: CandidateFilter
    guards: Vec[Guard]
    late_guards: int  # Those that a search from an edge tests last, on each image of its match.
    time_key: (
        int  # The symbol of `ts`, which is an edge's own time unless a property has that name.
    )
    vertex_count: int
    place_count: int
    has_distinct_nodes: bool
    weighs: bool  # Whether matches that differ only in what nobody reads are reported as one.
    is_unread: bool
    returned_vertices: int  # Those that are a column by themselves.
    images: Vec[Byte]  # Symmetries, each as the place that every place is carried to.
    least_links_to_filter: int
    least_links_to_defer: int
    least_options_to_switch: int


@struct
class TimeBound(Struct):
    """The least and the most by which an arc's edges can be later than an edge that is bound."""

    place: int
    least: int
    most: int


@struct
class Arc(Struct):
    """One way to go from a node to its neighbours. Pattern edges that are alike share an arc."""

    edge: Byte  # The edge and the vertex whose tests apply.
    target: Byte
    ways: Byte
    sums: bool  # Whether a neighbour's weight is its number of edges. Otherwise it is one.
    by_edge: bool  # Whether its slots are sets of edges, and so repeat a neighbour for each.
    tests_target: bool  # Whether it tests the target's condition too, and not just its labels.
    # A match that uses the changed element several times belongs to the first variable that does.
    bars_edge: bool
    bars_node: bool
    guards: int  # Those that it tests on each edge.
    first_bound: Int32  # A range of `Search.time_bounds`. The guards imply them all.
    stop_bound: Int32

    # `taking.refresh` derives the rest from the store's classes of edges.
    is_sifted: bool  # Whether an entry's tag is not enough to accept the entry.
    has_tags: bool  # Whether it accepts few enough tags to look for each.
    repeats: Byte  # The flags of a node whose list may give it a neighbour twice.
    has_several_types: bool
    may_borrow: bool  # Whether its entries usually lie side by side, and will stay there.
    # For the quickest way to take a slot: the flags that rule it out, and the arc's two tags.
    obstacles: Byte
    tag: Int32
    unknown_tag: Int32
    first_tag: Int32  # Ranges of `Search.tags`: with known labels, and then with unknown ones.
    first_unknown: Int32
    stop_tag: Int32


@struct
class Slot(Struct):
    """A set of nodes, each with a weight: the number of ways to choose its edges.

    The nodes are `size` words from `first` on, in the store's own words if the slot is borrowed,
    and else in `Search.words`. A slot that was taken, or is by edge, has each node's edge `stride`
    words further on, or zero for a node with several. A slot of over `UNSORTED` nodes is sorted.
    """

    first: int
    size: int  # An estimate, while the slot is deferred.
    total: int  # The sum of the weights.
    stride: Int32
    near: Int32  # The bound node that its edges lead from.
    is_borrowed: bool
    is_weighted: bool  # Whether `Search.weights` has its weights. Otherwise each is one.
    is_deferred: bool  # Whether it is large, and is not listed until that is needed.

    by_edge: bool
    arc: Int32  # For a slot that is taken.
    first_part: Int32  # A range of `Search.parts`: the taken slots whose intersection this is.
    stop_part: Int32
    failing_set: int  # The variables that its content depends on.
    home: int  # Its own space in `Search.words`, which is twice its room.
    room: int


@struct
class Operation(Struct):
    """TAKE an arc from a vertex, INTERSECT two slots, or just TALLY a slot.

    Any of them may end by tallying: it puts the slot's weight in a register, without the elements
    that are bound at the `rivals`. It may go on from a register that has left out earlier rivals.
    """

    kind: Byte
    is_needed: bool  # Whether there is no match if the result is empty.
    slot: Int32
    left: Int32  # The vertex, the first slot, or the earlier register.
    right: Int32  # The arc, or the second slot.
    register: Int32
    rivals: int
    failing_set: int


@struct
class Register(Struct):
    slot: Int32
    rivals: int  # All of them.


@struct
class Factor(Struct):
    """One factor of a product of sums of products, which `counting` evaluates."""

    register: Int32
    coefficient: Int32  # That of the term, in its last factor. Zero in the others.
    ends_sum: bool


@struct
class Detour(Struct):
    """Another vertex that a level could bind in place of its own: its slot, and its level."""

    slot: Int32
    level: Int32


@struct
class Level(Struct):
    kind: Byte
    place: Byte
    screens: bool  # Whether a node's signature is worth testing before the node is tried.
    near: Byte  # The vertices at the ends of an edge. `onward_arc` also leads from `near`.
    far: Byte
    bound: UInt32  # At a start, the given vertices that have not been tested.
    slot: Int32
    arc: Int32
    looks_ahead: bool  # Whether the next level chooses from what this one takes by `onward_arc`.
    onward_arc: Int32
    safe_bits: Byte  # At an end, no product overflows if each factor has only so many.
    rivals: int  # The vertices, or the edges, whose elements the choice must differ from.
    guards: int
    first_operation: Int32
    stop_operation: Int32
    # A range of `Search.detours`, or at an end of `Search.factors`. At a fork, a level.
    first: Int32
    stop: Int32
    next: Int32  # At an end, the level to go to if the count is too large to compute.


@struct
class Option(Struct):
    element: int
    weight: int


@struct
class Frame(Struct):
    """A choice that is under way, with a range of `Search.options`."""

    level: int
    first: int
    next: int
    stop: int
    cursor: int  # At an entrance, the next node to look at. At an end, the copies left to report.
    weight: int  # How many partial matches the earlier choices stand for.
    failing_set: int  # The variables that the outcomes so far depend on.


@struct
class Search(Struct):
    # The plan. Level, slot and register zero stand for none.
    levels: Vec[Level]
    operations: Vec[Operation]
    detours: Vec[Detour]
    factors: Vec[Factor]
    parts: Vec[Int32]
    arcs: Vec[Arc]
    time_bounds: Vec[TimeBound]
    tags: Vec[Byte]
    fresh_for: int  # The store's label generation, plus one, that the arcs were derived from.

    match: Vec[Int32]
    slots: Vec[Slot]
    registers: Vec[Register]
    tallies: Vec[int]  # By register. One is negative if its slot was deferred.
    frames: Vec[Frame]
    options: Vec[Option]
    words: Vec[Int32]
    weights: Vec[int]  # A slot's begin at half of its `home`.
    entering: int  # The level that a paused search was about to enter, and with what weight.
    weight: int
    may_borrow: bool  # Whether the store stays as it is while the search is paused.

    changed_edge: int
    changed_node: int
    earlier_vertices: int  # Those whose own searches find the matches with the changed node there.
    diff: int
    two_way: bool
    is_counting: bool
    copies: int  # How many symmetries to apply to each match, and where they start.
    first_image: int
    late_guards: int

    work: int  # The work that has not been charged yet.
    fruitless_work: int  # That of this seed, which is added to `wasted` if it finds nothing.
    has_found: bool
    wasted: int
    partial_matches: int  # How many partial matches it has ever tried to extend.

    # Scratch space.
    image: Vec[Int32]
    links: Vec[Link]
    upcoming: Vec[Int32]
    keys: Vec[int]
    spare: Vec[int]
