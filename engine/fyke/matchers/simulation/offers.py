"""Count each place's offers: the moves from it that lead on toward its route's goal.

A move offers 1 if it leaves its stage for a place within reach, and otherwise one more than the
level of the place that it leads to. How a place uses its offers depends on its state:

- Outside a loop, as for a single hop, the offers are just a counter.
- In a capped loop, such as `*1..k`, the level is the least offer: a distance, truncated at k.
- In any other loop the level only orders the places, so that no cycle can support itself. The
   level is kept for as long as some offer does not exceed it.

Invariant: `offers` and `support` reflect the level that each place last sent, which may lag behind
its own. A place whose counts call for more work waits in its stage for `levels` to process it.
Cost: constant for each offer.
Paper: Incremental, section 5.1.
"""

from fyke.language.automata import ARRIVED
from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.simulation.state import NONE, Level, Move, Simulation, level_of, neighbours
from fyke.native import kernel
from fyke.store.model import Store
from fyke.views.links import STAYS

LOWERED = 0  # In place of 1 or -1: a move that has made an offer now makes a lower one.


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
def take_level(sim: Simulation, place: Level, level: int) -> None:
    """Give a place in an uncapped loop a level that none of its offers exceeds."""
    place.level, place.support = level, place.offers
    sim.highest = max(sim.highest, level)


@kernel
def _count_offer(sim: Simulation, state: int, node: int, offer: int, diff: int) -> None:
    """Make an offer (1) or withdraw it (-1)."""
    if offer == 0 or offer > sim.machine.states[state].cap or not _is_kept(sim, state, node):
        return
    place = level_of(sim, state, node)
    place.offers += diff
    if sim.machine.states[state].unbounded:
        if place.level == 0 and diff > 0:
            take_level(sim, place, offer if place.offers == 1 else sim.highest + 1)
            _wait(sim, state, node)
        elif offer <= place.level:
            place.support += diff
            if place.support == (diff > 0):
                sim.has_unsupported = True
                _wait(sim, state, node)
    elif place.orphan:
        return
    elif offer == place.level:
        place.support += -1 if diff < 0 else 1
        if place.support == 0:
            sim.has_unsupported = True
            place.level, place.orphan = 0, sim.machine.states[state].cyclic
            _wait(sim, state, node)
    elif diff >= 0 and (place.level == 0 or offer < place.level):
        place.level, place.support = offer, 1
        _wait(sim, state, node)


@kernel
def offer_of(sim: Simulation, move: Move, far: int) -> int:
    if move.target == ARRIVED:
        return sim.goals[far] >> sim.machine.routes[sim.machine.states[move.source].route].goal & 1
    there = level_of(sim, move.target, far)
    if not move.inside or there.sent == 0:
        return int(there.exported and not move.inside)
    return 1 + (there.level if sim.machine.states[move.target].unbounded else there.sent)


@kernel
def find_ends(sim: Simulation, store: Store, move: Move, ways: int, node: int) -> int:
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
    count = find_ends(sim, store, move, move.back, node)
    for at in range(count):
        if _is_kept(sim, move.source, sim.links[at].node):
            sim.levels.prefetch(sim.links[at].node * sim.machine.kept_states + move.source)
    for at in range(count):
        _count_offer(sim, move.source, sim.links[at].node, offer, diff)


@kernel
def send(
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
    """Count a node that has become a route's goal (1), or has ceased to be (-1)."""
    machine = sim.machine
    for at in range(machine.routes[route].first_arrival, machine.routes[route].stop_arrival):
        _pass_back(sim, store, machine.moves[machine.inward[at]], node, 1, diff)


@kernel
def count_edge(sim: Simulation, at: int) -> None:
    """Count the offers that one of the step's changed edges makes or withdraws."""
    edges, width = sim.step.edges, sim.machine.kept_states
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
                _count_offer(sim, move.source, src, offer_of(sim, move, dst), edge.diff)
            if move.ways == BACKWARD or (move.ways & BACKWARD and src != dst):
                _count_offer(sim, move.source, dst, offer_of(sim, move, src), edge.diff)


@kernel
def gather(sim: Simulation, store: Store, state: int, node: int) -> None:
    """Count a place's offers from scratch."""
    level_of(sim, state, node).offers = 0
    for number in range(sim.machine.states[state].first_move, sim.machine.states[state].stop_move):
        move = sim.machine.moves[number]
        for link in range(find_ends(sim, store, move, move.ways, node)):
            _count_offer(sim, state, node, offer_of(sim, move, sim.links[link].node), 1)


@kernel
def refit(sim: Simulation, store: Store, node: int, fits: int) -> None:
    """Apply a change in the tests that a node passes. The step's edges must be counted first."""
    machine, changed = sim.machine, sim.fits[node] ^ fits
    for number in range(machine.kept_moves):
        move = machine.moves[number]
        if move.ways == STAYS and move.test != NONE and changed >> move.test & 1:
            diff = 1 if fits >> move.test & 1 else -1
            _count_offer(sim, move.source, node, offer_of(sim, move, node), diff)
    sim.fits[node] = fits
    for state in range(machine.kept_states):
        home = machine.states[state].home
        if home != NONE and changed >> home & 1:
            place = level_of(sim, state, node)
            place.level, place.support, place.exported = 0, 0, False
            if fits >> home & 1:
                gather(sim, store, state, node)
