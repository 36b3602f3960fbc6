"""Compute the maximum simulation from scratch by joins, and build the levels that repairs need.

Invariant: `held` contains the maximum simulation, and each failed candidate's reason is a need
whose walks reach only candidates that failed before it. If the joins are cut short, `held` has too
many pairs, so all are verified once the levels are built.
Cost: one search of the graph for each join, and another join whenever a need's goal has shrunk.
The levels take one search for each need and for each route of a landmark.
Paper: JoinMatch, in Regular, section 5.1. With bounds for paths it is Match, in Incremental,
section 3. One search from all of the goal's nodes at once replaces the papers' distance matrix.
"""

from fyke.matchers.detours import forget_cycles
from fyke.matchers.simulation import levels, offers, walks
from fyke.matchers.simulation.fixpoint import begin_refuting, count_goal, go_on
from fyke.matchers.simulation.state import (
    FIRST_LANDMARK,
    Item,
    Route,
    Simulation,
    add_item,
    begin_slice,
    end_slice,
    make_room,
    must_stop,
    neighbours,
    prefetch_items,
    role_count,
)
from fyke.native import Vec, entry, kernel
from fyke.store.model import Store
from fyke.views.matches import Matches
from fyke.views.view import node_fits

UNFINISHED = -1


@entry
def begin_joins(sim: Simulation, store: Store) -> None:
    """Discard whatever an abandoned repair has left half done."""
    make_room(sim, store)
    forget_cycles(sim.detours)
    roles = role_count(sim)
    sim.held_counts.clear()
    sim.held_counts.resize(roles)
    sim.nearest_first.clear()
    walks.end(sim)
    sim.work, sim.cursor, sim.is_searching = 0, 0, False


@entry
def find_candidates(sim: Simulation, store: Store, matches: Matches) -> bool:
    """Start the joins by holding every candidate. Return whether all nodes have been tested."""
    roles, first = role_count(sim), sim.cursor
    stop = min(len(sim.fits), first + max(0, matches.work_left))
    for node in range(first, stop):
        fits = sim.fits[node] = node_fits(sim.view, store, node)
        sim.held[node] = fits & ((1 << roles) - 1)
        for role in range(roles):
            sim.held_counts[role] += fits >> role & 1
    sim.work, matches.work_left = sim.work + stop - first, matches.work_left - (stop - first)
    sim.cursor = 0 if stop == len(sim.fits) else stop
    return stop == len(sim.fits)


@kernel
def _list_held(sim: Simulation, role: int, items: Vec[Item]) -> None:
    items.clear()
    for node in range(len(sim.held)):
        if sim.held[node] >> role & 1:
            add_item(items, role, node)
    sim.work += len(sim.held) // 4


@kernel
def _has_goal_beside(sim: Simulation, store: Store, need: Route, node: int) -> bool:
    move = sim.machine.moves[need.first_move]
    for link in range(neighbours(sim, store, move.test, move.ways, node)):
        if sim.held[sim.links[link].node] >> need.goal & 1:
            return True
    return False


@kernel
def find_meeting(sim: Simulation, store: Store, need: Route) -> bool:
    """Fill `sim.reached` with nodes that meet a need, including all such that hold its role.

    Return whether that is done. The cursor runs through the sources, and then through the frontier.
    """
    sources = sim.batch
    looks_ahead = need.one_hop and sim.held_counts[need.role] < sim.held_counts[need.goal]
    if sim.cursor == 0:
        walks.begin(sim, False)
        _list_held(sim, need.role if looks_ahead else need.goal, sources)
    while sim.cursor < len(sources):
        node = sources[sim.cursor].node
        prefetch_items(store, sources, sim.cursor)
        if not looks_ahead:
            walks.arrive_at(sim, store, need, node)
        elif _has_goal_beside(sim, store, need, node):
            sim.reached.push(node)
        sim.cursor += 1
        if must_stop(sim):
            return False
    sim.cursor = len(sources) + walks.go_on(sim, store, sim.cursor - len(sources))
    if sim.cursor < len(sources) + len(sim.frontier):
        return False
    walks.end(sim)
    sim.cursor = 0
    return True


@entry
def join_need(sim: Simulation, store: Store, number: int, matches: Matches) -> int:
    """Fail the pairs that do not meet a need. Return how many failed, or `UNFINISHED`."""
    need, rows, failed = sim.machine.routes[number], sim.machine.rows, 0
    if sim.held_counts[need.role] == 0:
        return 0
    begin_slice(sim, matches)
    if not find_meeting(sim, store, need):
        end_slice(sim, matches, False)
        return UNFINISHED
    for at in range(len(sim.reached)):
        sim.seen[sim.reached[at] * rows] = 1
    for node in range(len(sim.held)):
        if sim.held[node] >> need.role & 1 > sim.seen[node * rows]:
            sim.held[node] ^= 1 << need.role
            sim.reasons[node * role_count(sim) + need.role] = number
            failed += 1
        sim.seen[node * rows] = 0
    sim.held_counts[need.role] -= failed
    sim.work += len(sim.held) // 4
    end_slice(sim, matches, True)
    return failed


@entry
def begin_index(sim: Simulation, store: Store) -> None:
    """Forget all levels, and make each landmark the goal of its routes."""
    make_room(sim, store)
    machine, histograms = sim.machine, len(sim.histograms)
    forget_cycles(sim.detours)
    levels.forget_all(sim)
    sim.goals.clear()
    sim.goals.resize(len(sim.fits))
    sim.histograms.clear()
    sim.histograms.resize(histograms)
    sim.flipped.clear()
    sim.to_verify.clear()
    sim.cursor = 0
    for number in range(machine.needs + machine.edge_routes, len(machine.routes)):
        goal = machine.routes[number].goal
        hub = sim.landmarks[goal - FIRST_LANDMARK]
        sim.goals[hub] |= 1 << goal
        offers.count_goal(sim, store, number, hub, 1)


@entry
def spread_goals(sim: Simulation, store: Store, matches: Matches) -> bool:
    """Continue building the levels for the latest goals, and return whether that is done."""
    begin_slice(sim, matches)
    is_done = levels.repair(sim, store)
    sim.distance_changes.clear()
    return end_slice(sim, matches, is_done)


@entry
def count_goals(sim: Simulation, store: Store, number: int, refute: bool, matches: Matches) -> bool:
    """Count more of the nodes that hold a need's goal, and return whether that is all.

    With `refute`, the held pairs may be too many, so they are queued to be verified.
    """
    need = sim.machine.routes[number]
    begin_slice(sim, matches)
    while sim.cursor < len(sim.fits):
        if must_stop(sim):
            return end_slice(sim, matches, False)
        node = sim.cursor
        sim.cursor, sim.work = node + 1, sim.work + 1
        if sim.held[node] >> need.goal & 1:
            sim.goals[node] |= 1 << need.goal
            count_goal(sim, store, number, node, 1)
        if refute and sim.held[node] >> need.role & 1:
            add_item(sim.to_verify, number, node)
    sim.cursor = 0
    return end_slice(sim, matches, True)


@entry
def finish_index(sim: Simulation) -> None:
    """Free the build's scratch space, and prepare to verify the queued pairs."""
    for node in range(len(sim.fits)):
        sim.goals[node] |= sim.held[node]
    sim.to_assume.clear()
    sim.waiting.free()
    sim.batch.free()
    sim.nearest_first.free()
    sim.distance_changes.free()
    begin_refuting(sim)


@entry
def verify_pairs(sim: Simulation, store: Store, matches: Matches) -> bool:
    begin_slice(sim, matches)
    return end_slice(sim, matches, go_on(sim, store))
