"""Compile a pattern into the arrays that the search reads, with its edges directed into a DAG.

Each connected part is searched breadth first from the root that makes it tallest, and an edge leads
down from the end that was reached first. This has nothing to do with the edge's own arrow.
Paper: section 3 (BuildDAG), and A.2 for directions and types.
"""

from collections.abc import Collection, Iterable

from fyke.expressions.compiler import Compiler
from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD
from fyke.language.plan.matcher_plan import PatternEdge, Plan, distances_from
from fyke.matchers.subgraph import symmetry
from fyke.matchers.subgraph.guards import Guard, compile_guards, mask_of, names_read
from fyke.native import Byte, Int32, Struct, UInt32, Vec, struct

# What one match may not bind twice. Distinct nodes are always joined by distinct edges too.
NOTHING, EDGES, NODES = range(3)
_DISTINCT = {"homomorphism": NOTHING, "distinct_edges": EDGES, "isomorphism": NODES}


@struct
class Arc(Struct):
    """A pattern edge as seen from one of its ends."""

    source: Byte
    target: Byte
    edge: Byte
    ways: Byte
    reverse: Byte
    kind: Byte  # The first arc that follows the same edges, and ends at a leaf if this one does.
    peers: UInt32  # The targets of all arcs of its kind.
    down: bool
    # How many arcs are in this arc's orbit (zero unless it leads it), and where their images start.
    orbit: Byte
    first_image: Int32
    # Among a node's counters: how many of its links by this arc lead to a live pair. If the arc
    # leads up, the next counter says how many lead to a reached one.
    counter: Int32


@struct
class Vertex(Struct):
    first_arc: Int32
    stop_arc: Int32
    neighbours: UInt32
    chain: Int32  # For a root, the two counters that chain its live nodes together.
    edges: int
    loops: int


@struct
class Shortcuts(Struct):
    """The vertices at which one way of reporting matches lets the search bind less."""

    counted: int  # These vertices can be left to the end, and counted from their domains.
    unlinked: int  # The edges from bound vertices to these need only be counted.


@struct
class Pattern(Struct):
    vertices: Vec[Vertex]
    arcs: Vec[Arc]  # By source. Loops come last, belong to no vertex, and have one arc each.
    arc_of_edge: Vec[Byte]
    leaders: Vec[Byte]  # One arc of each orbit.
    images: Vec[Byte]
    guards: Vec[Guard]
    distinct: int
    roots: int
    bare: int  # The vertices that have no arc.
    leaves: int  # The vertices that have exactly one arc.
    counters: int  # How many counters each node has.
    counting: Shortcuts
    reporting: Shortcuts
    weighs: bool  # Whether matches that differ only in what nobody reads are reported as one.
    is_unread: bool


def dag_order(plan: Plan) -> list[list[int]]:
    """Return the vertices of each connected part, from its root down."""
    parts: list[list[int]] = []
    for vertex in range(len(plan.nodes)):
        if not any(vertex in part for part in parts):
            searches = (
                distances_from(root, plan.edges) for root in distances_from(vertex, plan.edges)
            )
            parts.append(list(max(searches, key=lambda depths: max(depths.values()))))
    return parts


def fill_pattern(pattern: Pattern, plan: Plan, compiler: Compiler, *, weighs: bool) -> None:
    pattern.distinct, parts = _DISTINCT[plan.semantics], dag_order(plan)
    read, guarded = names_read(plan.columns.values()), names_read(plan.guards)
    pattern.weighs, pattern.is_unread = weighs, not read
    arcs = _add_arcs(pattern, plan, parts)
    _add_vertices(pattern, plan, arcs, parts)
    compile_guards(pattern.guards, plan, compiler)
    _add_orbits(pattern, plan, arcs, guarded | read if weighs else guarded)
    pattern.counting = _shortcuts(pattern, plan, arcs, guarded)
    if not weighs:  # A symmetry may move any edge to where it is read.
        edges = {edge.name for edge in plan.edges}
        read = {node.name for node in plan.nodes} | (edges if edges & read else set())
    pattern.reporting = _shortcuts(pattern, plan, arcs, guarded | read)


def _add_arcs(pattern: Pattern, plan: Plan, parts: list[list[int]]) -> list[Arc]:
    rank = {vertex: place for part in parts for place, vertex in enumerate(part)}
    arcs, tests = _arcs(plan.edges), [edge.test for edge in plan.edges]
    kinds = [(tests[arc.edge], arc.ways, len(_from(arc.target, arcs)) == 1) for arc in arcs]
    for number, arc in enumerate(arcs):
        forks = (at for at, other in enumerate(arcs) if other.edge == arc.edge and at != number)
        arc.reverse, arc.kind = next(forks, number), kinds.index(kinds[number])
        arc.peers = _mask(peer.target for at, peer in enumerate(arcs) if kinds[at] == kinds[number])
        arc.down = rank[arc.source] < rank[arc.target]
        arc.counter = pattern.counters
        pattern.counters += 1 if arc.down else 2
        pattern.arcs.push(arc)
    for edge in range(len(plan.edges)):
        pattern.arc_of_edge.push([arc.edge for arc in arcs].index(edge))
    return arcs


def _arcs(edges: list[PatternEdge]) -> list[Arc]:
    arcs = []
    for number, edge in enumerate(edges):
        forward, backward = (FORWARD, BACKWARD) if edge.directed else (EITHER_WAY, EITHER_WAY)
        arcs.append(Arc(edge.src, edge.dst, number, forward))
        if edge.src != edge.dst:
            arcs.append(Arc(edge.dst, edge.src, number, backward))
    return sorted(arcs, key=lambda arc: (arc.source == arc.target, arc.source))


def _add_vertices(pattern: Pattern, plan: Plan, arcs: list[Arc], parts: list[list[int]]) -> None:
    for number in range(len(plan.nodes)):
        leaving, vertex = _from(number, arcs), pattern.vertices.add()
        vertex.first_arc = sum(arc.source < number and arc.source != arc.target for arc in arcs)
        vertex.stop_arc = vertex.first_arc + len(leaving)
        vertex.neighbours = _mask(arc.target for arc in leaving)
        vertex.edges = _mask(arc.edge for arc in leaving)
        vertex.loops = _mask(arc.edge for arc in arcs if arc.source == arc.target == number)
        pattern.bare |= (not leaving) << number
        pattern.leaves |= (len(leaving) == 1) << number
    for part in parts:
        pattern.roots |= 1 << part[0]
        pattern.vertices[part[0]].chain = pattern.counters
        pattern.counters += 2


def _add_orbits(pattern: Pattern, plan: Plan, arcs: list[Arc], fixed: Collection[str]) -> None:
    if pattern.distinct == NOTHING:  # A match belongs to the first edge that uses the changed one.
        fixed = {variable.name for variable in plan.match}
    seeds = {
        number: symmetry.Seed(arc.edge, arc.source, arc.target)
        for number, arc in enumerate(arcs)
        if arc.ways & FORWARD and arc.source != arc.target
    }
    for number, images in zip(seeds, symmetry.orbits(plan, [*seeds.values()], fixed), strict=True):
        arc = pattern.arcs[number]
        arc.orbit, arc.first_image = len(images), len(pattern.images)
        if images:
            pattern.leaders.push(number)
        for image in images[1:]:
            for place in image:
                pattern.images.push(place)


def _shortcuts(pattern: Pattern, plan: Plan, arcs: list[Arc], wanted: set[str]) -> Shortcuts:
    shortcuts, wanted_edges = Shortcuts(), mask_of(plan.edges, wanted)
    for number, node in enumerate(plan.nodes):
        vertex = pattern.vertices[number]
        if vertex.edges & wanted_edges or not _never_collide(_from(number, arcs), pattern.distinct):
            continue
        shortcuts.counted |= (not vertex.loops and node.name not in wanted) << number
        shortcuts.unlinked |= (pattern.distinct != EDGES) << number
    return shortcuts


def _never_collide(arcs: list[Arc], distinct: int) -> bool:
    """Whether one vertex's arcs can choose their edges without regard to each other."""
    if distinct == NODES:
        return len({arc.target for arc in arcs}) == len(arcs)
    return distinct == NOTHING or len(arcs) == 1


def _from(vertex: int, arcs: list[Arc]) -> list[Arc]:
    return [arc for arc in arcs if arc.source == vertex and arc.target != vertex]


def _mask(bits: Iterable[int]) -> int:
    return sum(1 << bit for bit in set(bits))
