"""Compute the maximum simulation from scratch, by joining each role with its needs' goals.

Invariant: `held` contains the maximum simulation, and each failed candidate's reason is a need
whose walks reach only candidates that failed before it.
Cost: one search of the graph for each join, and a join again whenever its goal has shrunk.
Paper: JoinMatch, in Regular, section 5.1. With bounds for paths it is Match, in Incremental,
section 3. One search from all the goal's nodes at once stands in for their matrix of distances.
"""

from fyke.matchers.simulation import walks
from fyke.matchers.simulation.state import (
    Item,
    Route,
    Simulation,
    add_item,
    make_room,
    neighbours,
    prefetch_items,
    role_count,
)
from fyke.native import Vec, entry, kernel
from fyke.store.model import Store
from fyke.views.view import node_fits


@entry
def find_candidates(sim: Simulation, store: Store) -> None:
    """Begin by holding every candidate."""
    make_room(sim, store)
    roles = role_count(sim)
    sim.held_counts.clear()
    sim.held_counts.resize(roles)
    for node in range(len(sim.fits)):
        fits = sim.fits[node] = node_fits(sim.view, store, node)
        sim.held[node] = fits & ((1 << roles) - 1)
        for role in range(roles):
            sim.held_counts[role] += fits >> role & 1
    sim.work += len(sim.fits)


@kernel
def _list_held(sim: Simulation, role: int, items: Vec[Item]) -> None:
    items.clear()
    for node in range(len(sim.held)):
        if sim.held[node] >> role & 1:
            add_item(items, role, node)
    sim.work += len(sim.held) // 4


@kernel
def find_meeting(sim: Simulation, store: Store, need: Route) -> None:
    """Fill `sim.reached` with nodes that meet a need: at least all such that hold its role."""
    sources, move = sim.batch, sim.machine.moves[need.first_move]
    walks.begin(sim, False)
    if need.one_hop and sim.held_counts[need.role] < sim.held_counts[need.goal]:
        _list_held(sim, need.role, sources)
        for at in range(len(sources)):
            prefetch_items(store, sources, at)
            for link in range(neighbours(sim, store, move.test, move.ways, sources[at].node)):
                if sim.held[sim.links[link].node] >> need.goal & 1:
                    sim.reached.push(sources[at].node)
                    break
        return
    _list_held(sim, need.goal, sources)
    for at in range(len(sources)):
        prefetch_items(store, sources, at)
        walks.arrive_at(sim, store, need, sources[at].node)
    walks.finish(sim, store)


@entry
def join_need(sim: Simulation, store: Store, number: int) -> int:
    """Fail the pairs that do not meet a need, and count them."""
    need, rows, failed = sim.machine.routes[number], sim.machine.rows, 0
    if sim.held_counts[need.role] == 0:
        return 0
    find_meeting(sim, store, need)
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
    return failed
