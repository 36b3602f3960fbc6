"""Update the maximum simulation for one step: assume the pairs that may now hold, then refute.

A failed candidate keeps a reason: a need whose walks reach only candidates that failed earlier. The
candidate stays failed while that is true. It is assumed again when the reason's walks reach a held
pair or gain an edge, since candidates that support only each other start with none held. All of a
step's changes are counted before any is propagated, so changes that cancel cost nothing.

Invariant: between steps, `held` is the maximum simulation, even while some role has no node.
Cost: the edges of the pairs assumed or refuted. A new edge on a cyclic pattern's path also costs a
search back through the nodes that do not meet the need, unless a lookahead rules out a cycle.
Paper: IncMatch and IncBMatch, in Incremental, sections 5 and 6.3. Its propCC assumes all the
candidates of a cyclic part of the pattern; reasons confine that to those the step concerns.
"""

from fyke.matchers.simulation import landmarks, levels, offers, walks
from fyke.matchers.simulation.levels import note_need
from fyke.matchers.simulation.reduction import reduce_step
from fyke.matchers.simulation.state import (
    NONE,
    Item,
    Route,
    Simulation,
    add_item,
    level_of,
    must_stop,
    prefetch_items,
    role_count,
)
from fyke.matchers.simulation.walks import need_leads_nowhere
from fyke.native import Vec, inlined, kernel, shared
from fyke.native.machine import lowest_bit
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store

# A step's phases, each of which can pause. Those from `_DECIDING` on repeat while any pair flips.
_SEARCHING_ADDED, _COUNTING, _REPAIRING_CHANGES, _SEARCHING_REMOVED = range(4)
_DECIDING, _SEARCHING_GAINED, _SENDING, _SEARCHING_LOST, _REPAIRING_GOALS, _FINISHED = range(4, 10)


@kernel
def _flip(sim: Simulation, role: int, node: int) -> None:
    sim.held[node] ^= 1 << role
    sim.held_counts[role] += 1 if sim.held[node] >> role & 1 else -1
    add_item(sim.flipped, role, node)
    sim.touched.push(node)


@kernel
def _is_met(sim: Simulation, store: Store, need: Route, node: int) -> bool:
    if need.to_landmarks != NONE:
        return landmarks.is_met(sim, store, need, node)
    return level_of(sim, need.start, node).exported


@kernel
def _is_hopeless(sim: Simulation, store: Store, need: Route, node: int) -> bool:
    """Whether a need is not met, and no assumption about its own role could change that."""
    if not need.circular:
        return not _is_met(sim, store, need, node)
    if need.to_landmarks == NONE and level_of(sim, need.start, node).exported:
        return False
    return need_leads_nowhere(sim, store, need, node)


@kernel
def _assume(sim: Simulation, store: Store, role: int, node: int) -> None:
    if (sim.fits[node] & ~sim.held[node]) >> role & 1 == 0:
        return
    first, stop = sim.machine.first_need[role], sim.machine.first_need[role + 1]
    for need in range(first, stop):
        if _is_hopeless(sim, store, sim.machine.routes[need], node):
            sim.reasons[node * role_count(sim) + role] = need
            return
    _flip(sim, role, node)
    for need in range(first, stop):
        if sim.machine.routes[need].circular:
            add_item(sim.to_verify, need, node)


@kernel
def _refute(sim: Simulation, store: Store, number: int, node: int) -> None:
    need = sim.machine.routes[number]
    if sim.held[node] >> need.role & 1 and not _is_met(sim, store, need, node):
        sim.reasons[node * role_count(sim) + need.role] = number
        _flip(sim, need.role, node)


@kernel
def _prefetch(sim: Simulation, store: Store, stack: Vec[Item]) -> None:
    """Prefetch the edges and levels of the nodes that will be popped soon."""
    far, near = stack[max(0, len(stack) - 8)].node, stack[max(0, len(stack) - 4)].node
    store.adjacency.first.prefetch(far)
    prefetch_list(store.adjacency, near)
    for state in range(0, sim.machine.kept_states + 3, 4):
        sim.levels.prefetch(near * sim.machine.kept_states + state)


@kernel
def _decide(sim: Simulation, store: Store) -> bool:
    """Assume the pairs in `to_assume`, or refute those in `to_verify` that fail their needs."""
    stack = sim.to_assume if sim.gaining else sim.to_verify
    while len(stack) > 0:
        if must_stop(sim):
            return False
        _prefetch(sim, store, stack)
        item, sim.work = stack.pop(), sim.work + 1
        if sim.gaining:
            _assume(sim, store, item.key, item.node)
        else:
            _refute(sim, store, item.key, item.node)
    return True


@kernel
def _begin_search(sim: Simulation, store: Store, need: Route) -> bool:
    """Seed the current phase's search for a need, and return whether the phase makes one."""
    if need.to_landmarks == NONE and not (need.circular and sim.phase == _SEARCHING_ADDED):
        return False
    walks.begin(sim, True)
    if sim.phase in (_SEARCHING_ADDED, _SEARCHING_REMOVED):
        walks.cross_changes(sim, store, need, 1 if sim.gaining else -1)
        return True
    for at in range(len(sim.flipped)):
        if sim.flipped[at].key == need.goal:
            walks.arrive_at(sim, store, need, sim.flipped[at].node)
    return True


@kernel
def _search(sim: Simulation, store: Store) -> bool:
    """Search for affected pairs where levels cannot show them: on cycles, or under landmarks."""
    while sim.searched_need < sim.machine.needs:
        need = sim.machine.routes[sim.searched_need]
        sim.is_searching = sim.is_searching or _begin_search(sim, store, need)
        if sim.is_searching:
            sim.cursor = walks.go_on(sim, store, sim.cursor)
            if sim.cursor < len(sim.frontier):
                return False
            walks.end(sim)
            for at in range(len(sim.reached)):
                note_need(sim, sim.searched_need, sim.reached[at], sim.gaining)
        sim.searched_need, sim.cursor, sim.is_searching = sim.searched_need + 1, 0, False
    return True


@inlined
def count_goal(sim: Simulation, store: Store, number: int, node: int, diff: int) -> None:
    """Update a need's index for a node that has become its goal (1), or has ceased to be (-1)."""
    need = sim.machine.routes[number]
    if need.to_landmarks != NONE:
        landmarks.count_goal(sim, need, node, diff)
    else:
        offers.count_goal(sim, store, number, node, diff)


@kernel
def _send_goals(sim: Simulation, store: Store) -> bool:
    """Update the index for the pairs that have flipped."""
    while sim.cursor < len(sim.flipped):
        if must_stop(sim):
            return False
        role, node = sim.flipped[sim.cursor].key, sim.flipped[sim.cursor].node
        prefetch_items(store, sim.flipped, sim.cursor)
        sim.goals[node] ^= 1 << role
        for number in range(sim.machine.needs):
            if sim.machine.routes[number].goal == role:
                count_goal(sim, store, number, node, 1 if sim.gaining else -1)
        sim.cursor, sim.work = sim.cursor + 1, sim.work + 1
    return True


@kernel
def _refit(sim: Simulation, store: Store, node: int, fits: int) -> None:
    changed = (sim.fits[node] ^ fits) & ((1 << role_count(sim)) - 1)
    offers.refit(sim, store, node, fits)
    while changed != 0:
        role = lowest_bit(changed)
        changed &= changed - 1
        if fits >> role & 1:
            add_item(sim.to_assume, role, node)
        elif sim.held[node] >> role & 1:
            _flip(sim, role, node)


@kernel
def _count_changes(sim: Simulation, store: Store) -> bool:
    edges, nodes = sim.step.edges, sim.step.nodes
    while sim.cursor < len(edges) + len(nodes):
        if must_stop(sim):
            return False
        if sim.cursor < len(edges):
            offers.count_edge(sim, sim.cursor)
        else:
            changed = nodes[sim.cursor - len(edges)]
            _refit(sim, store, changed.node, changed.new)
        sim.cursor, sim.work = sim.cursor + 1, sim.work + 1
    return True


@kernel
def _work_on_phase(sim: Simulation, store: Store) -> bool:
    """Work on the current phase, and return whether it is finished."""
    phase = sim.phase
    if phase == _COUNTING:
        return _count_changes(sim, store)
    if phase in (_REPAIRING_CHANGES, _REPAIRING_GOALS):
        return levels.repair(sim, store)
    if phase == _DECIDING:
        return _decide(sim, store)
    if phase == _SENDING:
        return _send_goals(sim, store)
    return _search(sim, store)


@kernel
def _next_phase(sim: Simulation) -> int:
    phase, has_landmarks = sim.phase, len(sim.landmarks) > 0
    if phase == _REPAIRING_CHANGES:
        landmarks.count_distance_changes(sim)
        sim.gaining = False
        return _SEARCHING_REMOVED if has_landmarks else _SENDING
    # A search skips the nodes that the index shows to meet the need. So it runs before the index is
    # updated for a gain, and after the index is updated for a loss.
    if phase == _DECIDING:
        return _SEARCHING_GAINED if has_landmarks and sim.gaining else _SENDING
    if phase == _SENDING:
        return _SEARCHING_LOST if has_landmarks and not sim.gaining else _REPAIRING_GOALS
    if phase == _REPAIRING_GOALS:
        sim.flipped.clear()
        sim.gaining = len(sim.to_assume) > 0
        return _DECIDING if sim.gaining or len(sim.to_verify) > 0 else _FINISHED
    return _SENDING if phase == _SEARCHING_REMOVED else phase + 1


@kernel
def begin_step(sim: Simulation) -> None:
    """Prepare to apply the changes that have been read."""
    sim.goals.resize(len(sim.fits))
    sim.levels.resize(len(sim.fits) * sim.machine.kept_states)
    reduce_step(sim)
    sim.phase = _SEARCHING_ADDED if len(sim.step.edges) + len(sim.step.nodes) > 0 else _FINISHED
    sim.gaining, sim.searched_need = True, 0


@kernel
def begin_refuting(sim: Simulation) -> None:
    sim.phase, sim.gaining = _DECIDING, False


@shared
def go_on(sim: Simulation, store: Store) -> bool:
    """Work toward the fixpoint until the slice ends, and return whether it is reached."""
    while sim.phase != _FINISHED:
        if not _work_on_phase(sim, store):
            return False
        sim.phase, sim.cursor, sim.searched_need = _next_phase(sim), 0, 0
    return True
