"""The pattern as arrays, with its edges directed into the query DAG.

Each connected part is searched breadth first from the root that makes it tallest, and an edge leads
down from the end that was reached first. This has nothing to do with the edge's own arrow.
Paper: section 3 (BuildDAG), and A.2 for directions and types.
"""

from fyke.expressions.compiler import Compiler
from fyke.expressions.instructions import Code
from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD
from fyke.language.plan import PatternEdge, Plan
from fyke.language.results import distances_from
from fyke.language.syntax import reads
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
    down: bool
    # Among a node's counters: how many of its links by this arc lead to a live pair. If the arc
    # leads up, the next counter says how many lead to a reached one.
    counter: Int32


@struct
class Vertex(Struct):
    first_arc: Int32
    stop_arc: Int32
    neighbours: UInt32
    edges: int
    loops: int
    # Whether the ways to bind it last can be counted from its candidates alone.
    countable: bool
    chain: Int32  # For a root, the two counters that chain its live nodes together.


@struct
class Guard(Struct):
    """A condition on several variables, which is tested as soon as they are bound."""

    vertices: int
    edges: int
    code: Code


@struct
class Pattern(Struct):
    vertices: Vec[Vertex]
    arcs: Vec[Arc]  # By source. Loops come last, belong to no vertex, and have one arc each.
    arc_of_edge: Vec[Byte]
    guards: Vec[Guard]
    distinct: int
    roots: int
    bare: int  # The vertices that have no arc.
    counters: int  # How many each node has.


def dag_order(plan: Plan) -> list[list[int]]:
    """The vertices of each connected part, from its root down."""
    parts: list[list[int]] = []
    for vertex in range(len(plan.nodes)):
        if not any(vertex in part for part in parts):
            searches = (
                distances_from(root, plan.edges) for root in distances_from(vertex, plan.edges)
            )
            parts.append(list(max(searches, key=lambda depths: max(depths.values()))))
    return parts


def fill_pattern(pattern: Pattern, plan: Plan, compiler: Compiler) -> None:
    pattern.distinct = _DISTINCT[plan.semantics]
    guarded_vertices = guarded_edges = 0
    for condition in plan.guards:
        names = {read.variable for read in reads(condition)}
        vertices, edges = (
            _mask({number for number, each in enumerate(own) if each.name in names})
            for own in (plan.nodes, plan.edges)
        )
        pattern.guards.push(Guard(vertices, edges, compiler.compile([condition], plan.match)))
        guarded_vertices, guarded_edges = guarded_vertices | vertices, guarded_edges | edges
    parts = dag_order(plan)
    rank = {vertex: place for part in parts for place, vertex in enumerate(part)}
    arcs = _arcs(plan.edges)
    for number, arc in enumerate(arcs):
        twins = (at for at, other in enumerate(arcs) if other.edge == arc.edge and at != number)
        arc.reverse = next(twins, number)
        arc.down = rank[arc.source] < rank[arc.target]
        arc.counter = pattern.counters
        pattern.counters += 1 if arc.down else 2
        pattern.arcs.push(arc)
    for edge in range(len(plan.edges)):
        pattern.arc_of_edge.push([arc.edge for arc in arcs].index(edge))

    for number in range(len(plan.nodes)):
        own = [arc for arc in arcs if arc.source == number and arc.target != number]
        loops = [arc for arc in arcs if arc.source == number and arc.target == number]
        part = next(part for part in parts if number in part)
        vertex = pattern.vertices.add()
        vertex.first_arc = sum(arc.source < number and arc.source != arc.target for arc in arcs)
        vertex.stop_arc = vertex.first_arc + len(own)
        vertex.neighbours = _mask({arc.target for arc in own})
        vertex.edges = _mask({arc.edge for arc in own})
        vertex.loops = _mask({arc.edge for arc in loops})
        is_guarded = guarded_vertices >> number & 1 or guarded_edges & vertex.edges
        vertex.countable = not (loops or is_guarded) and _never_collide(own, pattern.distinct)
        pattern.bare |= (not own) << number
        if number == part[0]:
            pattern.roots |= 1 << number
            vertex.chain = pattern.counters
            pattern.counters += 2


def _arcs(edges: list[PatternEdge]) -> list[Arc]:
    arcs = []
    for number, edge in enumerate(edges):
        forward, backward = (FORWARD, BACKWARD) if edge.directed else (EITHER_WAY, EITHER_WAY)
        arcs.append(Arc(edge.src, edge.dst, number, forward))
        if edge.src != edge.dst:
            arcs.append(Arc(edge.dst, edge.src, number, backward))
    return sorted(arcs, key=lambda arc: (arc.source == arc.target, arc.source))


def _never_collide(arcs: list[Arc], distinct: int) -> bool:
    """Whether one vertex's arcs can choose their edges without regard to each other."""
    if distinct == NODES:
        return len({arc.target for arc in arcs}) == len(arcs)
    return distinct == NOTHING or len(arcs) == 1


def _mask(bits: set[int]) -> int:
    return sum(1 << bit for bit in bits)
