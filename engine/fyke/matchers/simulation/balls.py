"""Find the maximum perfect subgraph of one ball: the nodes within some hops of a centre.

A ball of a power-law graph can hold most of the graph, so none is built. A bidirectional search
over all edges decides whether a node lies in the ball, and the centre's side is kept for reuse.
The subgraph starts as the part of the whole graph's match graph that is connected to the centre
inside the ball. If the ball cuts anything off, unsupported pairs are removed, and the centre's
part is taken again.
Cost: the edges of that part, and a distance test for each node that it does not show to be near.
Paper: Topology, section 2.2, and Match+ in section 4.2 (dual filter and connectivity pruning).
"""

from fyke.language.paths import EITHER_WAY
from fyke.matchers.simulation.state import Item, Simulation, add_item, neighbours
from fyke.native import Byte, Int32, Struct, UInt32, Vec, heap, kernel, struct
from fyke.native.heap import Ranked
from fyke.store.model import Store

_OUTSIDE = -1


@struct
class Ball(Struct):
    """The nodes within some hops of one, nearest first."""

    nodes: Vec[Int32]
    parents: Vec[Int32]  # For each of `nodes`, the index of the node that it was reached from.
    hops: Vec[Byte]  # By node: its distance plus 1, or zero if it is outside the ball.
    places: Vec[Int32]  # By node, where it is in `nodes`.
    radius: int
    frontier: int  # Where the farthest nodes start in `nodes`.
    frontier_edges: int
    probed: int  # The cost of searches toward the centre, which a wider ball would have saved.


@kernel
def centre_on(ball: Ball, store: Store, node: int) -> None:
    ball.hops.resize(len(store.nodes))
    ball.places.resize(len(store.nodes))
    while len(ball.nodes) > 0:
        ball.hops[ball.nodes.pop()] = 0
    ball.nodes.push(node)
    ball.parents.resize(1)
    ball.hops[node], ball.places[node] = 1, 0
    ball.radius, ball.frontier, ball.frontier_edges, ball.probed = 0, 0, store.degrees[node], 0


@kernel
def widen(ball: Ball, sim: Simulation, store: Store) -> None:
    first, ball.frontier = ball.frontier, len(ball.nodes)
    ball.radius += 1
    for at in range(first, ball.frontier):
        for link in range(neighbours(sim, store, sim.machine.any_edge, EITHER_WAY, ball.nodes[at])):
            far = sim.links[link].node
            if ball.hops[far] == 0:
                ball.hops[far], ball.places[far] = ball.radius + 1, len(ball.nodes)
                ball.nodes.push(far)
                ball.parents.push(at)
    ball.frontier_edges = -1  # Counted on demand, since each node costs a cache miss.


@kernel
def _frontier_edges(ball: Ball, store: Store) -> int:
    if ball.frontier_edges < 0:
        ball.frontier_edges = 0
        for at in range(ball.frontier, len(ball.nodes)):
            ball.frontier_edges += store.degrees[ball.nodes[at]]
    return ball.frontier_edges


@kernel
def _meeting(ball: Ball, other: Ball) -> int:
    """Return a node of one ball's frontier that lies in another ball, or zero."""
    for at in range(ball.frontier, len(ball.nodes)):
        if other.hops[ball.nodes[at]] != 0:
            return ball.nodes[at]
    return 0


@kernel
def meet_within(
    centre: Ball, probe: Ball, sim: Simulation, store: Store, node: int, radius: int
) -> int:
    """Return a node on a walk of at most `radius` hops from the centre to `node`, or zero."""
    centre_on(probe, store, node)
    met = _meeting(probe, centre)
    while met == 0 and centre.radius + probe.radius < radius:
        if _frontier_edges(centre, store) <= _frontier_edges(probe, store) + centre.probed:
            widen(centre, sim, store)
            met = _meeting(centre, probe)
        else:
            centre.probed += probe.frontier_edges
            widen(probe, sim, store)
            met = _meeting(probe, centre)
    return met


@kernel
def mark_way_in(ball: Ball, node: int, relied_on: Vec[int]) -> None:
    """Mark the edges from a node of the ball to its centre, so that their deletion is noticed."""
    at = ball.places[node]
    while at != 0:
        one, other = ball.nodes[at], ball.nodes[ball.parents[at]]
        relied_on[min(one, other)] |= 1 << (max(one, other) & 63)
        at = ball.parents[at]


@struct
class Member(Struct):
    node: Int32
    roles: UInt32
    hops: Int32  # The distance from the centre in the match graph.
    first_arc: Int32
    stop_arc: Int32
    kept: bool


@struct
class Finder(Struct):
    radius: int
    members: Vec[Member]
    places: Vec[Int32]  # By node: its place among the members, from 1, or `_OUTSIDE`.
    outsiders: Vec[Int32]
    # The match graph. An arc is an edge route (less the number of needs) and its far end's place.
    arcs: Vec[Item]
    support: Vec[Int32]  # By member and edge route.
    removed: Vec[Item]
    found: Vec[Item]
    centre: Ball
    probe: Ball
    # The subgraph as a heap of nodes, each with its roles.
    subgraph: Vec[Ranked]
    # The nodes that a distance test found near, and those that it found far. Each is a bit for the
    # node's number modulo 64.
    near: int
    far: int
    # What any ball has ever relied on, by node: whether the node was found far, and the edges from
    # it that showed some node to be near, as a bit for each higher neighbour modulo 64.
    ever_far: Vec[Byte]
    relied_on: Vec[int]


@kernel
def _add_member(finder: Finder, sim: Simulation, node: int, hops: int) -> None:
    member = finder.members.add()
    member.node, member.roles, member.hops = node, sim.held[node], hops
    finder.places[node] = len(finder.members)


@kernel
def find_arcs(sim: Simulation, store: Store, node: int, with_old: bool, found: Vec[Item]) -> None:
    """List a node's edges in the match graph. `with_old` adds the pairs held before the step."""
    machine = sim.machine
    found.clear()
    roles = sim.held[node] | (sim.previous[node] if with_old else 0)
    for arc in range(machine.edge_routes):
        route = machine.routes[machine.needs + arc]
        if roles >> route.role & 1:
            move = machine.moves[route.first_move]
            for link in range(neighbours(sim, store, move.test, move.ways, node)):
                far = sim.links[link].node
                if (sim.held[far] | (sim.previous[far] if with_old else 0)) >> route.goal & 1:
                    add_item(found, arc, far)


@kernel
def is_near(finder: Finder, sim: Simulation, store: Store, node: int, relied_on: bool) -> bool:
    """Whether a node is within the radius of `finder.centre`."""
    met = meet_within(finder.centre, finder.probe, sim, store, node, finder.radius)
    if met != 0 and relied_on:
        mark_way_in(finder.centre, met, finder.relied_on)
        mark_way_in(finder.probe, met, finder.relied_on)
    return met != 0


@kernel
def _test_distance(finder: Finder, sim: Simulation, store: Store, node: int) -> bool:
    near = is_near(finder, sim, store, node, True)
    if near:
        finder.near |= 1 << (node & 63)
    else:
        finder.far |= 1 << (node & 63)
        finder.ever_far[node] = 1
    return near


@kernel
def _explore(finder: Finder, sim: Simulation, store: Store, centre: int) -> None:
    _add_member(finder, sim, centre, 0)
    centre_on(finder.centre, store, centre)
    at = 0
    while at < len(finder.members):
        hops = finder.members[at].hops + 1
        finder.members[at].first_arc = len(finder.arcs)
        find_arcs(sim, store, finder.members[at].node, False, finder.found)
        for index in range(len(finder.found)):
            far = finder.found[index].node
            if finder.places[far] == 0:
                if hops <= finder.radius or _test_distance(finder, sim, store, far):
                    _add_member(finder, sim, far, hops)
                else:
                    finder.places[far] = _OUTSIDE
                    finder.outsiders.push(far)
            if finder.places[far] != _OUTSIDE:
                add_item(finder.arcs, finder.found[index].key, finder.places[far] - 1)
        finder.members[at].stop_arc = len(finder.arcs)
        at += 1


@kernel
def _drop(finder: Finder, role: int, place: int) -> None:
    if finder.members[place].roles >> role & 1:
        finder.members[place].roles ^= 1 << role
        add_item(finder.removed, role, place)


@kernel
def _filter(finder: Finder, sim: Simulation) -> None:
    """Cut the members' roles down to their maximum dual simulation."""
    machine, width = sim.machine, sim.machine.edge_routes
    finder.support.clear()
    finder.support.resize(len(finder.members) * width)
    for place in range(len(finder.members)):
        for at in range(finder.members[place].first_arc, finder.members[place].stop_arc):
            finder.support[place * width + finder.arcs[at].key] += 1
        for arc in range(width):
            if finder.support[place * width + arc] == 0:
                _drop(finder, machine.routes[machine.needs + arc].role, place)
    while len(finder.removed) > 0:
        pair_gone = finder.removed.pop()
        role, member = pair_gone.key, finder.members[pair_gone.node]
        for at in range(member.first_arc, member.stop_arc):
            arc, far = finder.arcs[at].key, finder.arcs[at].node
            route = machine.routes[machine.needs + arc]
            if route.role == role:
                finder.support[far * width + (arc ^ 1)] -= 1
                if finder.support[far * width + (arc ^ 1)] == 0:
                    _drop(finder, route.goal, far)


@kernel
def _keep_connected(finder: Finder, sim: Simulation) -> None:
    machine, stack = sim.machine, finder.removed
    if finder.members[0].roles != 0:
        finder.members[0].kept = True
        add_item(stack, 0, 0)
    while len(stack) > 0:
        member = finder.members[stack.pop().node]
        heap.push(finder.subgraph, member.node, member.roles)
        for at in range(member.first_arc, member.stop_arc):
            route = machine.routes[machine.needs + finder.arcs[at].key]
            far = finder.members[finder.arcs[at].node]
            if member.roles >> route.role & far.roles >> route.goal & 1 and not far.kept:
                far.kept = True
                add_item(stack, 0, finder.arcs[at].node)


@kernel
def find_subgraph(finder: Finder, sim: Simulation, store: Store, centre: int) -> None:
    """Fill `subgraph`, `near` and `far` for the ball round a node."""
    finder.near = finder.far = 0
    if sim.held[centre] == 0:
        return
    finder.arcs.clear()
    _explore(finder, sim, store, centre)
    if len(finder.outsiders) > 0:
        _filter(finder, sim)
    _keep_connected(finder, sim)
    while len(finder.members) > 0:
        finder.places[finder.members.pop().node] = 0
    while len(finder.outsiders) > 0:
        finder.places[finder.outsiders.pop()] = 0
