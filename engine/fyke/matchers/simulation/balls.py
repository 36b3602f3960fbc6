"""Distances in the whole graph, over every edge and in both directions, as balls measure them.

A ball of a power-law graph can hold most of it, so none is built. Whether a node lies in one is
decided by a search from both ends, which widens the cheaper side, and keeps the centre's.
Paper: Topology, section 2.2.
"""

from fyke.language.paths import EITHER_WAY
from fyke.matchers.simulation.state import Simulation, neighbours
from fyke.native import Byte, Int32, Struct, Vec, kernel, struct
from fyke.store.model import Store


@struct
class Ball(Struct):
    """The nodes within some hops of one, nearest first."""

    nodes: Vec[Int32]
    parents: Vec[Int32]  # For each of `nodes`, the place of the one that it was reached from.
    hops: Vec[Byte]  # By node, its distance plus 1, or zero if it is outside.
    places: Vec[Int32]  # By node, where it is in `nodes`.
    radius: int
    rim: int  # Where the farthest nodes start.
    rim_edges: int
    probed: int  # What searches toward it have cost, which a wider ball would have saved them.


@kernel
def centre_on(ball: Ball, store: Store, node: int) -> None:
    ball.hops.resize(len(store.nodes))
    ball.places.resize(len(store.nodes))
    while len(ball.nodes) > 0:
        ball.hops[ball.nodes.pop()] = 0
    ball.nodes.push(node)
    ball.parents.resize(1)
    ball.hops[node], ball.places[node] = 1, 0
    ball.radius, ball.rim, ball.rim_edges, ball.probed = 0, 0, store.nodes[node].degree, 0


@kernel
def widen(ball: Ball, sim: Simulation, store: Store) -> None:
    first, ball.rim = ball.rim, len(ball.nodes)
    ball.radius += 1
    for at in range(first, ball.rim):
        for link in range(neighbours(sim, store, sim.machine.any_edge, EITHER_WAY, ball.nodes[at])):
            far = sim.links[link].node
            if ball.hops[far] == 0:
                ball.hops[far], ball.places[far] = ball.radius + 1, len(ball.nodes)
                ball.nodes.push(far)
                ball.parents.push(at)
    ball.rim_edges = -1  # Adding them up misses the cache for each, so it waits until it is asked.


@kernel
def _rim_edges(ball: Ball, store: Store) -> int:
    if ball.rim_edges < 0:
        ball.rim_edges = 0
        for at in range(ball.rim, len(ball.nodes)):
            ball.rim_edges += store.nodes[ball.nodes[at]].degree
    return ball.rim_edges


@kernel
def _meeting(ball: Ball, other: Ball) -> int:
    """A node on one ball's rim that is in another, or zero."""
    for at in range(ball.rim, len(ball.nodes)):
        if other.hops[ball.nodes[at]] != 0:
            return ball.nodes[at]
    return 0


@kernel
def meet_within(
    centre: Ball, probe: Ball, sim: Simulation, store: Store, node: int, radius: int
) -> int:
    """A node on a walk no longer than the radius from a ball's centre to this node, or zero."""
    centre_on(probe, store, node)
    met = _meeting(probe, centre)
    while met == 0 and centre.radius + probe.radius < radius:
        if _rim_edges(centre, store) <= _rim_edges(probe, store) + centre.probed:
            widen(centre, sim, store)
            met = _meeting(centre, probe)
        else:
            centre.probed += probe.rim_edges
            widen(probe, sim, store)
            met = _meeting(probe, centre)
    return met


@kernel
def mark_way_in(ball: Ball, node: int, relied_on: Vec[int]) -> None:
    """Note the edges that lead from a node of the ball to its centre."""
    at = ball.places[node]
    while at != 0:
        one, other = ball.nodes[at], ball.nodes[ball.parents[at]]
        relied_on[min(one, other)] |= 1 << (max(one, other) & 63)
        at = ball.parents[at]
