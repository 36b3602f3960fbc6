"""Propagate the changes of the waiting places, a stage at a time, until every level is right.

A capped loop first withdraws every place that lost its support, and then gives those places new
levels, nearest first. An uncapped loop spreads what is new, and then withdraws. A withdrawn place
that still has an offer takes a level above all others, so that every offer supports it.
Cost: the edges into the places that come within reach, lose their support or change their distance,
and in a capped loop the edges out of a place that has lost its support and has other offers.
Paper: InsLM, DelLM and IncLM, in Incremental, section 6.4, which keep distances in every loop.
"""

from fyke.matchers.simulation.offers import LOWERED, find_ends, gather, offer_of, send, take_level
from fyke.matchers.simulation.state import (
    FIRST_LANDMARK,
    Item,
    Simulation,
    add_item,
    begin_slice,
    end_slice,
    level_of,
    must_stop,
    prefetch_items,
    role_count,
)
from fyke.native import Struct, Vec, entry, heap, kernel, struct
from fyke.store.model import Store
from fyke.views.matches import Matches

# The passes over a stage's batch, in order. A stage that is no loop needs only the last.
_NOT_BEGUN, _SPREADING, _WITHDRAWING, _GATHERING, _LEVELLING, _EXPORTING = range(6)
_AHEAD = 8  # Places.


@kernel
def note_need(sim: Simulation, need: int, node: int, may_be_met: bool) -> None:
    """Queue a pair to be assumed if it failed on this need, or verified if it is held."""
    role = sim.machine.routes[need].role
    if not may_be_met:
        if sim.held[node] >> role & 1:
            add_item(sim.to_verify, need, node)
        return
    failed = (sim.fits[node] & ~sim.held[node]) >> role & 1
    if failed and sim.reasons[node * role_count(sim) + role] == need:
        add_item(sim.to_assume, role, node)


@kernel
def _set_sent(sim: Simulation, state: int, node: int, sent: int) -> None:
    place = level_of(sim, state, node)
    if sim.machine.routes[sim.machine.states[state].route].goal >= FIRST_LANDMARK:
        change = sim.distance_changes.add()
        change.item.key, change.item.node, change.old, change.new = state, node, place.sent, sent
    place.sent = sent


@kernel
def _take(sim: Simulation, stage: int) -> None:
    """Move all the places that wait in a stage to the end of the batch."""
    while sim.stage_tops[stage] != 0:
        waiting = sim.waiting[sim.stage_tops[stage] - 1]
        sim.stage_tops[stage] = waiting.below
        sim.batch.push(waiting.item)


@kernel
def _visit_unbounded(sim: Simulation, store: Store, state: int, node: int) -> None:
    place = level_of(sim, state, node)
    if sim.stage_pass == _WITHDRAWING:
        if place.level != 0 and place.support == 0:
            offer, place.level = place.level + 1, 0
            if place.sent != 0:
                _set_sent(sim, state, node, 0)
                send(sim, store, state, node, True, offer, -1)
        return
    if place.level == 0 and place.offers != 0:
        take_level(sim, place, sim.highest + 1)
    if place.support != 0 and place.sent == 0:
        prefetch_items(store, sim.batch, sim.visited)
        _set_sent(sim, state, node, 1)
        send(sim, store, state, node, True, place.level + 1, 1)


@kernel
def _visit_capped(sim: Simulation, store: Store, state: int, node: int) -> None:
    place = level_of(sim, state, node)
    if sim.stage_pass == _WITHDRAWING:
        if place.orphan and place.sent != 0:
            offer = place.sent + 1
            _set_sent(sim, state, node, 0)
            send(sim, store, state, node, True, offer, -1)
    elif sim.stage_pass == _GATHERING:
        was_orphan, place.orphan = place.orphan, False
        if was_orphan and place.offers != 0:
            gather(sim, store, state, node)
    elif place.level != 0 and place.level != place.sent:
        heap.push(sim.nearest_first, place.level, sim.visited)


@kernel
def _lower_nearest(sim: Simulation, store: Store) -> None:
    """Send the lowest distance that has fallen, so that each distance is sent only once."""
    place = sim.batch[heap.pop(sim.nearest_first)[1]]
    state, node = place.key, place.node
    level, sent = level_of(sim, state, node).level, level_of(sim, state, node).sent
    if level != sent:
        # The new offer is lower than the old one and replaces it, so nothing is withdrawn.
        diff = LOWERED if 0 < sent < sim.machine.states[state].cap else 1
        _set_sent(sim, state, node, level)
        send(sim, store, state, node, True, level + 1, diff)


@kernel
def _export(sim: Simulation, store: Store, state: int, node: int) -> None:
    """Update the later stages and the needs for a place that has come within reach or left it."""
    machine, place = sim.machine, level_of(sim, state, node)
    if place.exported != (place.level != 0):
        place.exported = place.level != 0
        if machine.states[state].first_inward != machine.states[state].stop_inward:
            prefetch_items(store, sim.batch, sim.visited)
            send(sim, store, state, node, False, 1, 1 if place.exported else -1)
        route = machine.states[state].route
        if route < machine.needs and machine.routes[route].start == state:
            note_need(sim, route, node, place.exported)


@kernel
def _go_through_batch(sim: Simulation, store: Store) -> bool:
    """Continue the current pass over the batch, and return whether it is finished."""
    batch, is_unbounded = sim.batch, sim.machine.states[sim.stage].unbounded
    while sim.visited < len(batch) or len(sim.nearest_first) > 0:
        if must_stop(sim):
            return False
        sim.work += 1
        if sim.visited == len(batch):
            _lower_nearest(sim, store)
        else:
            state, node = batch[sim.visited].key, batch[sim.visited].node
            later = batch[min(sim.visited + _AHEAD, len(batch) - 1)]
            sim.levels.prefetch(later.node * sim.machine.kept_states + later.key)
            if sim.stage_pass == _EXPORTING:
                _export(sim, store, state, node)
            elif is_unbounded:
                _visit_unbounded(sim, store, state, node)
            else:
                _visit_capped(sim, store, state, node)
            sim.visited += 1
        _take(sim, sim.stage)
    return True


@kernel
def _next_pass(sim: Simulation) -> int:
    stage, following = sim.machine.states[sim.stage], sim.stage_pass + 1
    if not stage.cyclic:
        return max(following, _EXPORTING)
    if not sim.has_unsupported and sim.stage_pass == _NOT_BEGUN:
        return _LEVELLING
    return following + (following == (_GATHERING if stage.unbounded else _SPREADING))


@kernel
def repair(sim: Simulation, store: Store) -> bool:
    """Continue bringing the levels up to date, and return whether they are."""
    while sim.stage < len(sim.stage_tops) and len(sim.waiting) > 0:
        if sim.stage_pass == _NOT_BEGUN and sim.stage_tops[sim.stage] != 0:
            sim.batch.clear()
            _take(sim, sim.stage)
            sim.stage_pass = _next_pass(sim)
        while _NOT_BEGUN < sim.stage_pass <= _EXPORTING:
            if not _go_through_batch(sim, store):
                return False
            sim.stage_pass, sim.visited = _next_pass(sim), 0
        sim.stage, sim.stage_pass = sim.stage + 1, _NOT_BEGUN
    sim.waiting.clear()
    sim.stage, sim.has_unsupported = 0, False
    return True


@kernel
def forget_all(sim: Simulation) -> None:
    """Put every place out of reach, even in the middle of a repair."""
    stages = len(sim.stage_tops)
    sim.levels.clear()
    sim.levels.resize(len(sim.fits) * sim.machine.kept_states)
    sim.stage_tops.clear()
    sim.stage_tops.resize(stages)
    sim.waiting.clear()
    sim.nearest_first.clear()
    sim.distance_changes.clear()
    sim.stage, sim.stage_pass, sim.visited, sim.highest = 0, _NOT_BEGUN, 0, 0


@struct
class Ordering(Struct):
    nodes_begun: int
    ready: Vec[Item]  # Places whose offers all come from places that are already ordered.
    waiting: Vec[Item]  # Places with some such offers, and how many of them were tried.
    tried: int


@kernel
def _arrive(ordering: Ordering, sim: Simulation, state: int, node: int) -> None:
    place = level_of(sim, state, node)
    if place.level == 0:
        place.support += 1
        if place.support == place.offers:
            add_item(ordering.ready, state, node)
        elif place.support == 1:
            add_item(ordering.waiting, state, node)


@kernel
def _begin(ordering: Ordering, sim: Simulation, store: Store, state: int, node: int) -> None:
    """Clear a place's level, and count the offers that come from outside its stage."""
    level_of(sim, state, node).level = level_of(sim, state, node).support = 0
    for number in range(sim.machine.states[state].first_move, sim.machine.states[state].stop_move):
        move = sim.machine.moves[number]
        for at in range(0 if move.inside else find_ends(sim, store, move, move.ways, node)):
            if offer_of(sim, move, sim.links[at].node) != 0:
                _arrive(ordering, sim, state, node)


@kernel
def _place_next(ordering: Ordering, sim: Simulation, store: Store, state: int, node: int) -> None:
    machine = sim.machine
    sim.highest += 1
    level_of(sim, state, node).level = sim.highest
    for inward in range(machine.states[state].first_inward, machine.states[state].stop_inward):
        move = machine.moves[machine.inward[inward]]
        for at in range(find_ends(sim, store, move, move.back, node) if move.inside else 0):
            _arrive(ordering, sim, move.source, sim.links[at].node)


@entry
def order_levels(ordering: Ordering, sim: Simulation, store: Store, matches: Matches) -> bool:
    """Reassign the up-to-date levels of unbounded loops in topological order, by Kahn's method.

    Breadth-first levels leave a place few supports, so a chain that loses its goals one by one
    withdraws the same places again and again. In topological order every offer is a support. Where
    a cycle leaves no place ready, the one that has waited longest is next. Return whether all are
    done.
    """
    machine = sim.machine
    begin_slice(sim, matches)
    while not must_stop(sim):
        sim.work += 1
        if ordering.nodes_begun * machine.kept_states < len(sim.levels):
            node, ordering.nodes_begun = ordering.nodes_begun, ordering.nodes_begun + 1
            for state in range(machine.kept_states):
                if machine.states[state].unbounded and level_of(sim, state, node).level != 0:
                    _begin(ordering, sim, store, state, node)
            continue
        if len(ordering.ready) > 0:
            place = ordering.ready.pop()
        elif ordering.tried < len(ordering.waiting):
            place, ordering.tried = ordering.waiting[ordering.tried], ordering.tried + 1
        else:
            return end_slice(sim, matches, True)
        if level_of(sim, place.key, place.node).level == 0:
            _place_next(ordering, sim, store, place.key, place.node)
    return end_slice(sim, matches, False)
