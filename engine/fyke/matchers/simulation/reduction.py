"""Reduce a step to the changes that a simulation has to look at.

The store has already netted what the step did to each element. An edge is dropped here only if no
move could use it: the move ends a walk and the edge leads to no candidate of the goal, or it begins
one and the edge leads from no candidate of the role. A node that becomes a candidate in the same
step is looked at afresh, so it misses nothing.
Cost: linear in the step.
Paper: minDelta, in Incremental, section 5.2, without its rules on ranks, which are unsafe.
"""

from fyke.language.automata import ARRIVED
from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.simulation.state import FIRST_LANDMARK, NONE, STAYS, Move, Simulation
from fyke.native import kernel
from fyke.store.model import Store
from fyke.views.view import edge_fits, node_fits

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
def _add_edge(sim: Simulation, store: Store, edge: int, fits: int, diff: int, every: bool) -> None:
    src, dst = store.edges[edge].src, store.edges[edge].dst
    if fits != 0 and (every or _matters(sim, src, dst, fits)):
        changed = sim.changed_edges.add()
        changed.src, changed.dst, changed.fits, changed.diff = src, dst, fits, diff


@kernel
def reduce_step(sim: Simulation, store: Store, first: int, stop: int, every: bool) -> None:
    """List the changes between two stamps. With `every`, drop only what the view cannot see."""
    view, changes, last = sim.view, store.changes, len(store.changes) - 1
    sim.changed_edges.clear()
    sim.changed_nodes.clear()
    for index in range(first, stop):
        far, near = changes[min(index + 2 * _AHEAD, last)], changes[min(index + _AHEAD, last)]
        store.edges.prefetch(max(far.added, far.removed))
        sim.fits.prefetch(store.edges[max(near.added, near.removed)].src)
        sim.fits.prefetch(store.edges[max(near.added, near.removed)].dst)

        change = changes[index]
        if change.node != 0:
            view.stamp = first
            old = node_fits(view, store, change.node)
            view.stamp = stop
            changed = sim.changed_nodes.add()
            changed.node, changed.old = change.node, old
            changed.new = node_fits(view, store, change.node)
            continue
        old, new = edge_fits(view, store, change.removed), edge_fits(view, store, change.added)
        one, twin = store.edges[change.removed], store.edges[change.added]
        kept = old & new if one.src == twin.src and one.dst == twin.dst else 0
        _add_edge(sim, store, change.added, new ^ kept, 1, every)
        _add_edge(sim, store, change.removed, old ^ kept, -1, every)
    view.stamp = stop
    sim.work += stop - first
