"""Move the maximum simulation past one step: assume what may have come to hold, then refute.

A failed candidate keeps a reason: a need whose walks reach only candidates that failed before it.
While that stays so, it stays failed. It is assumed again when the reason's walks reach a held pair,
or gain an edge, since a cycle of candidates that only support each other starts with none held.
All of a step's changes are counted before anything is propagated, so those that cancel do nothing.

Invariant: between steps, `held` is the maximum simulation, even while some role has no node.
Cost: the edges of the pairs assumed or refuted, and for a new edge on a cyclic pattern's path, a
search back through the nodes that do not meet the need.
Paper: IncMatch and IncBMatch, in Incremental, sections 5 and 6.3. Its propCC assumes all
the candidates of a cyclic part of the pattern; reasons confine that to those the step concerns.
"""

from fyke.matchers.simulation import landmarks, levels, walks
from fyke.matchers.simulation.levels import note_need
from fyke.matchers.simulation.reduction import reduce_step
from fyke.matchers.simulation.state import (
    NONE,
    Item,
    Route,
    Simulation,
    add_item,
    level_of,
    neighbours,
    prefetch_items,
    role_count,
)
from fyke.native import Vec, inlined, kernel
from fyke.native.machine import lowest_bit
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store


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
    if (need.circular and not need.one_hop) or _is_met(sim, store, need, node):
        return False
    move = sim.machine.moves[need.first_move]
    for at in range(neighbours(sim, store, move.test, move.ways, node) if need.circular else 0):
        if sim.fits[sim.links[at].node] >> need.goal & 1:
            return False
    return True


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
            add_item(sim.doubted, need, node)


@kernel
def _note_reached(sim: Simulation, store: Store, need: int, may_be_met: bool) -> None:
    for at in range(walks.finish(sim, store)):
        note_need(sim, need, sim.reached[at], may_be_met)


@kernel
def _search_from_goals(sim: Simulation, store: Store, gained: bool) -> None:
    """Landmarks keep no level for a need, so find by search whom the flipped pairs concern."""
    for number in range(sim.machine.needs if len(sim.landmarks) > 0 else 0):
        need = sim.machine.routes[number]
        if need.to_landmarks != NONE:
            walks.begin(sim, True)
            for at in range(len(sim.flipped)):
                role, node = sim.flipped[at].key, sim.flipped[at].node
                if role == need.goal and sim.held[node] >> role & 1 == gained:
                    walks.arrive_at(sim, store, need, node)
            _note_reached(sim, store, number, gained)


@inlined
def count_goal(sim: Simulation, store: Store, number: int, node: int, diff: int) -> None:
    """Tell a need's index that a node has become its goal (1), or has ceased to be (-1)."""
    need = sim.machine.routes[number]
    if need.to_landmarks != NONE:
        landmarks.count_goal(sim, need, node, diff)
    else:
        levels.count_goal(sim, store, number, node, diff)


@kernel
def _tell_goals(sim: Simulation, store: Store, gained: bool) -> None:
    """Tell the index of the flipped pairs, which have all been gained or all been lost."""
    if gained:  # Searches pass over what is met without the change, so this one goes first.
        _search_from_goals(sim, store, True)
    for at in range(len(sim.flipped)):
        role, node, diff = sim.flipped[at].key, sim.flipped[at].node, 1 if gained else -1
        prefetch_items(store, sim.flipped, at)
        sim.goals[node] ^= 1 << role
        for number in range(sim.machine.needs if sim.work <= sim.most_work else 0):
            if sim.machine.routes[number].goal == role:
                count_goal(sim, store, number, node, diff)
    if not gained:
        _search_from_goals(sim, store, False)
    sim.flipped.clear()
    levels.repair(sim, store)


@kernel
def _prefetch(sim: Simulation, store: Store, stack: Vec[Item]) -> None:
    """Start loading what is known of the nodes that will be popped soon."""
    far, near = stack[max(0, len(stack) - 8)].node, stack[max(0, len(stack) - 4)].node
    store.adjacency.first.prefetch(far)
    prefetch_list(store.adjacency, near)
    for state in range(0, sim.machine.kept_states + 3, 4):
        sim.levels.prefetch(near * sim.machine.kept_states + state)


@kernel
def _grow(sim: Simulation, store: Store) -> None:
    while len(sim.woken) > 0 and sim.work <= sim.most_work:
        while len(sim.woken) > 0 and sim.work <= sim.most_work:
            _prefetch(sim, store, sim.woken)
            pair = sim.woken.pop()
            _assume(sim, store, pair.key, pair.node)
        _tell_goals(sim, store, True)


@kernel
def shrink(sim: Simulation, store: Store) -> None:
    """Refute the doubted pairs that do not meet their needs, and those that leaned on them."""
    while len(sim.doubted) > 0 and sim.work <= sim.most_work:
        while len(sim.doubted) > 0 and sim.work <= sim.most_work:
            _prefetch(sim, store, sim.doubted)
            doubt = sim.doubted.pop()
            need, node = sim.machine.routes[doubt.key], doubt.node
            if sim.held[node] >> need.role & 1 and not _is_met(sim, store, need, node):
                sim.reasons[node * role_count(sim) + need.role] = doubt.key
                _flip(sim, need.role, node)
        _tell_goals(sim, store, False)


@kernel
def _search_from_changes(sim: Simulation, store: Store, diff: int) -> None:
    for number in range(sim.machine.needs):
        need = sim.machine.routes[number]
        if need.to_landmarks != NONE or (need.circular and diff > 0):
            walks.begin(sim, True)
            walks.cross_changes(sim, need, diff)
            _note_reached(sim, store, number, diff > 0)


@kernel
def _refit(sim: Simulation, store: Store, node: int, fits: int) -> None:
    changed = (sim.fits[node] ^ fits) & ((1 << role_count(sim)) - 1)
    levels.refit(sim, store, node, fits)
    while changed != 0:
        role = lowest_bit(changed)
        changed &= changed - 1
        if fits >> role & 1:
            add_item(sim.woken, role, node)
        elif sim.held[node] >> role & 1:
            _flip(sim, role, node)


@kernel
def take_step(sim: Simulation, store: Store, first: int, stop: int) -> bool:
    """Take in the changes between two stamps. Give up, leaving all awry, past `most_work`."""
    sim.goals.resize(len(sim.fits))
    sim.levels.resize(len(sim.fits) * sim.machine.kept_states)
    reduce_step(sim, store, first, stop, False)
    if len(sim.step.edges) + len(sim.step.nodes) == 0:
        return True
    _search_from_changes(sim, store, 1)
    levels.count_edges(sim)
    for at in range(len(sim.step.nodes)):
        _refit(sim, store, sim.step.nodes[at].node, sim.step.nodes[at].new)
    levels.repair(sim, store)
    landmarks.count_retold(sim)
    _search_from_changes(sim, store, -1)
    _tell_goals(sim, store, False)
    _grow(sim, store)
    shrink(sim, store)
    return sim.work <= sim.most_work
