"""Keep each node's distance to its route's goal, for each state, as edges and goals come and go.

A node's level in a state is the least that a move offers: 1 if it leaves the stage for a place
within reach, and one more than the level that it leads to if it does not. So a single hop is a
counter, `*1..k` a distance truncated at k, and a loop a distance that no cycle can support alone.

Invariant: `support` counts the moves that offer `level`, going by what each place has told.
Cost: the edges of the nodes whose level changes.
Paper: Incremental, section 5.1 for the counters. For the distances, InsLM, DelLM and IncLM of
section 6.4: first withdraw all that lost its support, then settle it again, nearest first.
"""

from fyke.language.automata import ARRIVED
from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.simulation.state import (
    FIRST_LANDMARK,
    NONE,
    Move,
    Simulation,
    add_item,
    level_of,
    neighbours,
    prefetch_items,
    role_count,
)
from fyke.native import heap, kernel
from fyke.store.model import Store
from fyke.views.links import STAYS


@kernel
def _wait(sim: Simulation, state: int, node: int) -> None:
    stage, waiting = sim.machine.states[state].stage, sim.waiting.add()
    waiting.item.key, waiting.item.node, waiting.below = state, node, sim.stage_tops[stage]
    sim.stage_tops[stage] = len(sim.waiting)


@kernel
def _is_kept(sim: Simulation, state: int, node: int) -> bool:
    home = sim.machine.states[state].home
    return home == NONE or sim.fits[node] >> home & 1 != 0


@kernel
def _count_offer(sim: Simulation, state: int, node: int, offer: int, diff: int) -> None:
    """Make an offer (1) or withdraw it (-1)."""
    if offer == 0 or offer > sim.machine.states[state].cap or not _is_kept(sim, state, node):
        return
    own = level_of(sim, state, node)
    if own.orphan:
        return
    if offer == own.level:
        own.support += diff
        if own.support == 0:
            own.level, own.orphan = 0, sim.machine.states[state].cyclic
            _wait(sim, state, node)
    elif diff > 0 and (own.level == 0 or offer < own.level):
        own.level, own.support = offer, 1
        _wait(sim, state, node)


@kernel
def _offer_of(sim: Simulation, move: Move, far: int) -> int:
    if move.target == ARRIVED:
        return sim.goals[far] >> sim.machine.routes[sim.machine.states[move.source].route].goal & 1
    there = level_of(sim, move.target, far)
    return (there.told + 1 if there.told != 0 else 0) if move.inside else int(there.exported)


@kernel
def _ends(sim: Simulation, store: Store, move: Move, ways: int, node: int) -> int:
    """Fill `sim.links` with the nodes that a move joins to this one, and count them."""
    if ways != STAYS:
        return neighbours(sim, store, move.test, ways, node)
    sim.links.clear()
    if move.test == NONE or sim.fits[node] >> move.test & 1:
        sim.links.add().node = node
    return len(sim.links)


@kernel
def _pass_back(sim: Simulation, store: Store, move: Move, node: int, offer: int, diff: int) -> None:
    if offer > sim.machine.states[move.source].cap:
        return
    count = _ends(sim, store, move, move.back, node)
    for at in range(count):
        if _is_kept(sim, move.source, sim.links[at].node):
            sim.levels.prefetch(sim.links[at].node * sim.machine.kept_states + move.source)
    for at in range(count):
        _count_offer(sim, move.source, sim.links[at].node, offer, diff)


@kernel
def _tell(
    sim: Simulation, store: Store, state: int, node: int, inside: bool, offer: int, diff: int
) -> None:
    """Pass an offer back along the moves into a state, from its own stage or from the others."""
    machine = sim.machine
    for at in range(machine.states[state].first_inward, machine.states[state].stop_inward):
        move = machine.moves[machine.inward[at]]
        if move.inside == inside:
            _pass_back(sim, store, move, node, offer, diff)


@kernel
def count_goal(sim: Simulation, store: Store, route: int, node: int, diff: int) -> None:
    """Take in that a node has become a route's goal (1), or has ceased to be (-1)."""
    machine = sim.machine
    for at in range(machine.routes[route].first_arrival, machine.routes[route].stop_arrival):
        _pass_back(sim, store, machine.moves[machine.inward[at]], node, 1, diff)


@kernel
def count_edges(sim: Simulation) -> None:
    """Take in the step's changed edges."""
    edges, width = sim.step.edges, sim.machine.kept_states
    for at in range(len(edges)):
        edge, later = edges[at], edges[min(at + 4, len(edges) - 1)]
        for state in range(0, width + 3, 4):
            sim.levels.prefetch(later.src * width + state)
            sim.levels.prefetch(later.dst * width + state)
        src, dst = edge.src, edge.dst
        for number in range(sim.machine.kept_moves):
            move = sim.machine.moves[number]
            if move.ways != STAYS and edge.fits >> move.test & 1:
                sim.work += 2
                if move.ways & FORWARD:
                    _count_offer(sim, move.source, src, _offer_of(sim, move, dst), edge.diff)
                if move.ways == BACKWARD or (move.ways & BACKWARD and src != dst):
                    _count_offer(sim, move.source, dst, _offer_of(sim, move, src), edge.diff)


@kernel
def _gather_offers(sim: Simulation, store: Store, state: int, node: int) -> None:
    for number in range(sim.machine.states[state].first_move, sim.machine.states[state].stop_move):
        move = sim.machine.moves[number]
        for link in range(_ends(sim, store, move, move.ways, node)):
            _count_offer(sim, state, node, _offer_of(sim, move, sim.links[link].node), 1)


@kernel
def refit(sim: Simulation, store: Store, node: int, fits: int) -> None:
    """Take in that a node passes other tests than it did, once the step's edges are counted."""
    machine, changed = sim.machine, sim.fits[node] ^ fits
    for number in range(machine.kept_moves):
        move = machine.moves[number]
        if move.ways == STAYS and move.test != NONE and changed >> move.test & 1:
            diff = 1 if fits >> move.test & 1 else -1
            _count_offer(sim, move.source, node, _offer_of(sim, move, node), diff)
    sim.fits[node] = fits
    for state in range(machine.kept_states):
        home = machine.states[state].home
        if home != NONE and changed >> home & 1:
            own = level_of(sim, state, node)
            own.level, own.support, own.exported = 0, 0, False
            if fits >> home & 1:
                _gather_offers(sim, store, state, node)


@kernel
def note_need(sim: Simulation, need: int, node: int, may_be_met: bool) -> None:
    """Wake the pair that failed on a need, or doubt the one that holds by it."""
    role = sim.machine.routes[need].role
    if not may_be_met:
        if sim.held[node] >> role & 1:
            add_item(sim.doubted, need, node)
        return
    failed = (sim.fits[node] & ~sim.held[node]) >> role & 1
    if failed and sim.reasons[node * role_count(sim) + role] == need:
        add_item(sim.woken, role, node)


@kernel
def _retell(sim: Simulation, state: int, node: int, level: int) -> None:
    own = level_of(sim, state, node)
    if sim.machine.routes[sim.machine.states[state].route].goal >= FIRST_LANDMARK:
        retold = sim.retold.add()
        retold.item.key, retold.item.node, retold.old, retold.new = state, node, own.told, level
    own.told = level


@kernel
def _take(sim: Simulation, stage: int) -> None:
    """Move all that waits in a stage to the end of the batch."""
    while sim.stage_tops[stage] != 0:
        waiting = sim.waiting[sim.stage_tops[stage] - 1]
        sim.stage_tops[stage] = waiting.below
        sim.batch.push(waiting.item)


@kernel
def _withdraw_orphans(sim: Simulation, store: Store, stage: int) -> None:
    """Put out of reach all that leaned only on an orphan, and then find each its best offer."""
    batch, at = sim.batch, 0
    while at < len(batch) and sim.work <= sim.most_work:
        state, node = batch[at].key, batch[at].node
        told = level_of(sim, state, node).told
        if level_of(sim, state, node).orphan and told != 0:
            _retell(sim, state, node, 0)
            _tell(sim, store, state, node, True, told + 1, -1)
            _take(sim, stage)
        at += 1
    for at in range(len(batch) if sim.work <= sim.most_work else 0):
        state, node = batch[at].key, batch[at].node
        if level_of(sim, state, node).orphan:
            level_of(sim, state, node).orphan = False
            _gather_offers(sim, store, state, node)


@kernel
def _lower(sim: Simulation, store: Store, stage: int) -> None:
    """Pass on the levels that have fallen, lowest first, so that each is passed on once."""
    batch, queue, listed = sim.batch, sim.nearest_first, 0
    while sim.work <= sim.most_work:
        _take(sim, stage)
        for at in range(listed, len(batch)):
            own = level_of(sim, batch[at].key, batch[at].node)
            if own.level != 0 and own.level != own.told:
                heap.push(queue, own.level, at)
        listed = len(batch)
        if len(queue) == 0:
            return
        _, at = heap.pop(queue)
        state, node = batch[at].key, batch[at].node
        level = level_of(sim, state, node).level
        if level != level_of(sim, state, node).told:
            # What counted on the old level is outbid by the new one, so nothing is withdrawn.
            _retell(sim, state, node, level)
            _tell(sim, store, state, node, True, level + 1, 1)


@kernel
def _export(sim: Simulation, store: Store) -> None:
    """Tell the later stages, and the needs, what has come within reach or gone out of it."""
    machine, batch = sim.machine, sim.batch
    for at in range(len(batch)):
        state, node = batch[at].key, batch[at].node
        own = level_of(sim, state, node)
        if own.exported != (own.level != 0):
            own.exported = own.level != 0
            if machine.states[state].first_inward != machine.states[state].stop_inward:
                prefetch_items(store, batch, at)
                _tell(sim, store, state, node, False, 1, 1 if own.exported else -1)
            route = machine.states[state].route
            if route < machine.needs and machine.routes[route].start == state:
                note_need(sim, route, node, own.exported)


@kernel
def repair(sim: Simulation, store: Store) -> None:
    """Bring every level up to date, unless that takes more than `most_work`."""
    for stage in range(len(sim.stage_tops) if len(sim.waiting) > 0 else 0):
        if sim.stage_tops[stage] != 0 and sim.work <= sim.most_work:
            sim.batch.clear()
            _take(sim, stage)
            if sim.machine.states[stage].cyclic:
                _withdraw_orphans(sim, store, stage)
                _lower(sim, store, stage)
            _export(sim, store)
    sim.waiting.clear()
