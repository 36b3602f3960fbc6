"""Decide bounded needs by the distances to and from a few hubs.

A node meets a need through a landmark if its distance to the landmark, and the landmark's to the
nearest node of the goal, add up to no more than the bound. What that leaves open is decided by a
search that never passes a landmark. So the answer is exact whichever nodes the landmarks are.

Invariant: `histograms` counts the goal's nodes by the distance from each landmark that `levels`
last sent for them. Every such distance is that of a walk of at least one edge.
Cost: one addition for each landmark, and then the part of the neighbourhood that avoids them.
Paper: Incremental, sections 6.2 to 6.4. Its landmarks cover all edges, in quadratic space.
"""

from fyke.matchers.simulation.state import (
    FIRST_LANDMARK,
    UNCAPPED,
    Route,
    Simulation,
    add_item,
    level_of,
    neighbours,
)
from fyke.native import kernel
from fyke.store.model import Store

FAR = UNCAPPED


@kernel
def _histogram_start(sim: Simulation, need: Route, landmark: int) -> tuple[int, int]:
    """Return where a landmark's histogram starts, and the longest distance that it counts."""
    cap = sim.machine.states[need.start].cap
    longest = 1 if cap == UNCAPPED else cap
    return need.first_histogram + landmark * (longest + 1), longest


@kernel
def _count(sim: Simulation, need: Route, landmark: int, distance: int, diff: int) -> None:
    if distance == 0 or distance > sim.machine.states[need.start].cap:
        return
    start, longest = _histogram_start(sim, need, landmark)
    sim.histograms[start + min(distance, longest)] += diff
    nearest = 1
    while nearest <= longest and sim.histograms[start + nearest] == 0:
        nearest += 1
    sim.histograms[start] = nearest if nearest <= longest else 0


@kernel
def count_goal(sim: Simulation, need: Route, node: int, diff: int) -> None:
    """Count a node that has become a need's goal (1), or has ceased to be (-1)."""
    for landmark in range(len(sim.landmarks)):
        _count(sim, need, landmark, level_of(sim, need.from_landmarks + landmark, node).sent, diff)


@kernel
def count_distance_changes(sim: Simulation) -> None:
    """Update the histograms for the distances from landmarks that have changed."""
    for at in range(len(sim.distance_changes)):
        change = sim.distance_changes[at]
        for number in range(sim.machine.needs):
            need = sim.machine.routes[number]
            landmark = change.item.key - need.from_landmarks
            concerned = need.to_landmarks >= 0 and 0 <= landmark < len(sim.landmarks)
            if concerned and sim.goals[change.item.node] >> need.goal & 1:
                _count(sim, need, landmark, change.old, -1)
                _count(sim, need, landmark, change.new, 1)
    sim.distance_changes.clear()


@kernel
def distance_by_landmarks(sim: Simulation, need: Route, node: int) -> int:
    """Return the length of the shortest walk to the goal through a landmark, or `FAR`."""
    best = FAR
    for landmark in range(len(sim.landmarks)):
        hub = sim.landmarks[landmark]
        onward = sim.histograms[_histogram_start(sim, need, landmark)[0]]
        if hub == node and onward != 0:
            best = min(best, onward)
        there = level_of(sim, need.to_landmarks + landmark, node).sent
        if there != 0 and sim.goals[hub] >> need.goal & 1:
            best = min(best, there)
        elif there != 0 and onward != 0:
            best = min(best, there + onward)
    return best


@kernel
def is_met(sim: Simulation, store: Store, need: Route, node: int) -> bool:
    cap, move = sim.machine.states[need.start].cap, sim.machine.moves[need.first_move]
    distance = distance_by_landmarks(sim, need, node)
    if distance != FAR and distance <= cap:
        return True
    frontier, rows, found, at = sim.frontier, sim.machine.rows, False, 0
    add_item(frontier, 0, node)
    while at < len(frontier) and not found:
        hops, near = frontier[at].key + 1, frontier[at].node
        at += 1
        is_landmark = sim.goals[near] >> FIRST_LANDMARK != 0
        for link in range(0 if is_landmark else neighbours(sim, store, move.test, move.ways, near)):
            far = sim.links[link].node
            found |= sim.goals[far] >> need.goal & 1 != 0
            if hops < cap and sim.seen[far * rows] == 0:
                sim.seen[far * rows] = 1
                add_item(frontier, hops, far)
    while len(frontier) > 0:
        sim.seen[frontier.pop().node * rows] = 0
    return found
