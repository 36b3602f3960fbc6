"""Reduce a step to the changes that a simulation has to look at.

An edge is dropped only if no move could use it. A move that ends a walk needs an edge to a
candidate of the goal, and a move that begins a walk needs an edge from a candidate of the role. A
node that becomes a candidate in the same step has its edges counted anew, so it misses nothing.
Cost: linear in the step.
Paper: minDelta, in Incremental, section 5.2, without its rules on ranks, which are unsafe.
"""

from fyke.language.automata import ARRIVED
from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.simulation.state import FIRST_LANDMARK, NONE, Move, Simulation
from fyke.matchers.stepwise import LEAST_WORK
from fyke.native import kernel
from fyke.store.model import Store
from fyke.views.links import STAYS, follow_first
from fyke.views.steps import ChangedEdge, read_step

_AHEAD = 16  # Changes.
_PROBE_WORK_PER_EDGE = 128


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
def read_changes(sim: Simulation, store: Store, first: int, stop: int) -> None:
    """List the changes between two stamps that the view can see."""
    sim.step.before, sim.step.after = first, stop
    read_step(sim.view, store, sim.step)
    sim.work += stop - first
    sim.probe_work = LEAST_WORK + _PROBE_WORK_PER_EDGE * len(sim.step.edges)


@kernel
def reduce_step(sim: Simulation) -> None:
    edges, kept = sim.step.edges, 0
    for at in range(len(edges)):
        later = edges[min(at + _AHEAD, len(edges) - 1)]
        sim.fits.prefetch(later.src)
        sim.fits.prefetch(later.dst)
        if _matters(sim, edges[at].src, edges[at].dst, edges[at].fits):
            edges[kept] = edges[at]
            kept += 1
    edges.resize(kept)


@kernel
def has_parallel_edge(sim: Simulation, store: Store, edge: ChangedEdge, test: int) -> bool:
    """Whether a parallel edge passes the test while this one is absent, so no walk needs it.

    Each probe may scan the step's other edges, so the answer is False once `probe_work` is spent.
    """
    if sim.probe_work <= 0:
        return False
    view, stamp = sim.view, sim.view.stamp
    view.stamp = sim.step.before if edge.diff > 0 else sim.step.after
    if store.degrees[edge.src] <= store.degrees[edge.dst]:
        work = follow_first(view, store, test, FORWARD, edge.src, edge.dst, sim.links, 1)
    else:
        work = follow_first(view, store, test, BACKWARD, edge.dst, edge.src, sim.links, 1)
    view.stamp, sim.work, sim.probe_work = stamp, sim.work + work, sim.probe_work - work
    return len(sim.links) != 0
