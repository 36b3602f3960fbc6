"""Reduce a step to the changes that a simulation has to look at.

An edge is dropped only if no move could use it: the move ends a walk and the edge leads to no
candidate of the goal, or it begins one and the edge leads from no candidate of the role. A node
that becomes a candidate in the same step is looked at afresh, so it misses nothing.
Cost: linear in the step.
Paper: minDelta, in Incremental, section 5.2, without its rules on ranks, which are unsafe.
"""

from fyke.language.automata import ARRIVED
from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.simulation.state import FIRST_LANDMARK, NONE, Move, Simulation
from fyke.native import kernel
from fyke.store.model import Store
from fyke.views.links import STAYS
from fyke.views.steps import read_step

_AHEAD = 16  # Changes.


@kernel
def _may_use(sim: Simulation, move: Move, near: int, far: int) -> bool:
    state = sim.machine.states[move.source]
    goal = sim.machine.routes[state.route].goal
    begins = state.home == NONE or near >> state.home & 1 != 0
    return begins and (move.target != ARRIVED or goal >= FIRST_LANDMARK or far >> goal & 1 != 0)


@kernel
def _matters(sim: Simulation, src: int, dst: int, fits: int) -> bool:
    one, other, matters = sim.fits[src], sim.fits[dst], False
    for number in range(len(sim.machine.moves)):
        move = sim.machine.moves[number]
        if move.ways != STAYS and fits >> move.test & 1:
            matters |= move.ways & FORWARD != 0 and _may_use(sim, move, one, other)
            matters |= move.ways & BACKWARD != 0 and _may_use(sim, move, other, one)
    return matters


@kernel
def reduce_step(sim: Simulation, store: Store, first: int, stop: int, every: bool) -> None:
    """List the changes between two stamps. With `every`, drop only what the view cannot see."""
    edges, kept = sim.step.edges, 0
    sim.step.before, sim.step.after = first, stop
    read_step(sim.view, store, sim.step)
    for at in range(len(edges)):
        later = edges[min(at + _AHEAD, len(edges) - 1)]
        sim.fits.prefetch(later.src)
        sim.fits.prefetch(later.dst)
        if every or _matters(sim, edges[at].src, edges[at].dst, edges[at].fits):
            edges[kept] = edges[at]
            kept += 1
    edges.resize(kept)
    sim.work += stop - first
