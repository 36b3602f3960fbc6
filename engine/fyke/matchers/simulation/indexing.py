"""Build the index that `fixpoint` keeps up to date, a need at a time, for the pairs that are held.

Invariant: `held` contains the maximum simulation. Where the joins were cut short it has more, and
every pair is doubted, so that the finished index refutes the rest.
Cost: one search of the graph for each need and for each route of a landmark, and any refuting.
"""

from fyke.matchers.simulation import levels
from fyke.matchers.simulation.fixpoint import count_goal, shrink
from fyke.matchers.simulation.state import FIRST_LANDMARK, Simulation, add_item, make_room, spent
from fyke.native import entry
from fyke.native.machine import INT_MAX
from fyke.store.model import Store


@entry
def begin_index(sim: Simulation, store: Store) -> None:
    """Forget all levels, and build those of the landmarks."""
    make_room(sim, store)
    machine, nodes = sim.machine, len(sim.fits)
    stages, tallies = len(sim.stage_tops), len(sim.tallies)
    sim.most_work = INT_MAX
    sim.levels.clear()
    sim.goals.clear()
    sim.stage_tops.clear()
    sim.tallies.clear()
    sim.waiting.clear()
    sim.nearest_first.clear()
    sim.flipped.clear()
    sim.doubted.clear()
    sim.levels.resize(nodes * machine.kept_states)
    sim.goals.resize(nodes)
    sim.stage_tops.resize(stages)
    sim.tallies.resize(tallies)

    for number in range(machine.needs + machine.edge_routes, len(machine.routes)):
        goal = machine.routes[number].goal
        hub = sim.landmarks[goal - FIRST_LANDMARK]
        sim.goals[hub] |= 1 << goal
        levels.count_goal(sim, store, number, hub, 1)
        levels.repair(sim, store)
        sim.retold.clear()


@entry
def index_need(sim: Simulation, store: Store, number: int, refute: bool, most_work: int) -> bool:
    """Build a need's levels for what is held, and say whether that is done.

    With `refute`, what is held may still be too much.
    """
    need, until = sim.machine.routes[number], spent(sim) + most_work
    while sim.cursor < len(sim.fits):
        node = sim.cursor
        sim.cursor += 1
        if sim.held[node] >> need.goal & 1:
            sim.goals[node] |= 1 << need.goal
            count_goal(sim, store, number, node, 1)
        if refute and sim.held[node] >> need.role & 1:
            add_item(sim.doubted, number, node)
        if spent(sim) >= until:
            return False
    sim.cursor = 0
    levels.repair(sim, store)
    return True


@entry
def finish_index(sim: Simulation, store: Store) -> None:
    for node in range(len(sim.fits)):
        sim.goals[node] |= sim.held[node]
    sim.woken.clear()
    shrink(sim, store)
    sim.waiting.free()
    sim.batch.free()
    sim.nearest_first.free()
    sim.retold.free()
