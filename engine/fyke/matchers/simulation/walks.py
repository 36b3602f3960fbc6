"""Search a route backward, to find the nodes from which it leads to some given places.

Seed a search with `arrive_at` or `cross_changes`, and then `go_on` with it or `finish` it. To
search a route forward, search its reverse. A short lookahead spares many searches for cycles.
Invariant: `seen` is zero except for the places in the frontier.
Cost: the edges of the nodes found, once for each state, and again where a capped state finds a node
by a shorter walk. The lookahead's cost is constant.
Paper: Regular, section 4, which searches from both ends because it has only one node at each.
"""

from fyke.language.automata import ARRIVED
from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.simulation.landmarks import FAR, distance_by_landmarks
from fyke.matchers.simulation.reduction import has_parallel_edge
from fyke.matchers.simulation.state import (
    NONE,
    UNCAPPED,
    Move,
    Route,
    Simulation,
    add_item,
    level_of,
    must_stop,
    neighbours,
    prefetch_items,
    role_count,
)
from fyke.native import kernel
from fyke.native.machine import INT_MAX
from fyke.store.model import Store
from fyke.views.links import ANYONE, STAYS, follow_first
from fyke.views.steps import ChangedEdge
from fyke.views.view import node_fits

_MOST_LOOKAHEAD = 64  # In units of work. The lookahead marks nothing, so a cycle uses all of it.
_NO_PAIR = 0


@kernel
def _enter(sim: Simulation, move: Move, node: int, tested_pair: int) -> bool:
    """Queue the end of a move. Return False at a pair that is held, or is the tested pair."""
    if move.target != ARRIVED:
        add_item(sim.ahead, move.target, node)
        return True
    goal = sim.machine.routes[sim.machine.states[move.source].route].goal
    if sim.fits[node] >> goal & 1 == 0:
        return True
    pair = node * role_count(sim) + goal
    if sim.held[node] >> goal & 1 or pair == tested_pair:
        return False
    reason = sim.machine.routes[sim.reasons[pair]]
    if reason.circular:
        add_item(sim.ahead, reason.start, node)
    return True


@kernel
def _is_exhausted(sim: Simulation, store: Store, tested_pair: int) -> bool:
    machine, view, links, until = sim.machine, sim.view, sim.links, sim.work + _MOST_LOOKAHEAD
    while len(sim.ahead) > 0:
        place = sim.ahead.pop()
        state, node = machine.states[place.key], place.node
        for number in range(state.first_move, state.stop_move):
            move = machine.moves[number]
            if move.ways == STAYS:  # A node's test and a range's bound can only narrow the walks.
                links.clear()
                links.add().node = node
                sim.work += 1
            else:
                test, most = move.test, until - sim.work + 1
                sim.work += follow_first(view, store, test, move.ways, node, ANYONE, links, most)
            if sim.work > until:
                return False
            for at in range(len(links)):
                if not _enter(sim, move, links[at].node, tested_pair):
                    return False
    return True


@kernel
def move_leads_nowhere(sim: Simulation, store: Store, move: Move, far: int) -> bool:
    """Whether a short lookahead shows that a move reaches no held pair and no cycle of reasons.

    The lookahead follows walks to failed candidates, and continues by each one's reason. If it runs
    out, they all count as having failed first, so nothing behind them need be assumed. That keeps a
    growing chain from being assumed and refuted at each new link.
    """
    sim.ahead.clear()
    began, may_look = sim.work, sim.probe_work > 0
    is_dead = may_look and _enter(sim, move, far, _NO_PAIR) and _is_exhausted(sim, store, _NO_PAIR)
    sim.probe_work -= sim.work - began
    return is_dead


@kernel
def need_leads_nowhere(sim: Simulation, store: Store, need: Route, node: int) -> bool:
    """Like `move_leads_nowhere`, for a need's walks from a node if the need were its reason."""
    sim.ahead.clear()
    add_item(sim.ahead, need.start, node)
    return _is_exhausted(sim, store, node * role_count(sim) + need.role)


@kernel
def _route_of(sim: Simulation, state: int) -> Route:
    return sim.machine.routes[sim.machine.states[state].route]


@kernel
def _may_hold(sim: Simulation, role: int, node: int) -> bool:
    """Whether a node is a candidate of a role, or held it when the step began."""
    return (sim.fits[node] | sim.previous[node]) >> role & 1 != 0


@kernel
def _has_better(sim: Simulation, state: int, node: int, hops: int) -> bool:
    """Whether the index knows a walk from here to the goal that is as good as one this long."""
    route = _route_of(sim, state)
    if route.to_landmarks != NONE:
        known = distance_by_landmarks(sim, route, node)
    else:
        known = level_of(sim, state, node).level or FAR
    return known != FAR and (known <= hops or sim.machine.states[state].cap == UNCAPPED)


@kernel
def _prefetch(sim: Simulation, state: int, node: int) -> None:
    """Prefetch the levels that `_has_better` reads."""
    first, row = _route_of(sim, state).to_landmarks, node * sim.machine.kept_states
    sim.levels.prefetch(row + (state if first == NONE else first))
    sim.levels.prefetch(row + (state if first == NONE else first + len(sim.landmarks) - 1))


@kernel
def _is_dead_end(sim: Simulation, state: int, node: int, hops: int) -> bool:
    """Whether the search cannot go on from here, and the node cannot have the route's role."""
    facts = sim.machine.states[state]
    inward = facts.stop_inward - facts.first_inward
    if inward > (hops == facts.cap):  # One move into a capped state is its own loop.
        return False
    return not _may_hold(sim, _route_of(sim, state).role, node)


@kernel
def _is_new(sim: Simulation, state: int, node: int, hops: int) -> bool:
    if _is_dead_end(sim, state, node, hops):
        return False
    before = sim.seen[node * sim.machine.rows + sim.machine.states[state].row]
    return not (0 < before <= hops or (sim.pruned and _has_better(sim, state, node, hops)))


@kernel
def _reach(sim: Simulation, state: int, node: int, hops: int) -> None:
    if not _is_new(sim, state, node, hops):
        return
    add_item(sim.frontier, state, node)
    place, route = node * sim.machine.rows + sim.machine.states[state].row, _route_of(sim, state)
    before, sim.seen[place] = sim.seen[place], hops
    if before == 0 and route.start == state and _may_hold(sim, route.role, node):
        sim.reached.push(node)


@kernel
def _hops_before(sim: Simulation, move: Move, after: int) -> int:
    """Count the edges that a walk takes in a capped state from this move on. Elsewhere it is 1."""
    return after + 1 if move.inside and sim.machine.states[move.source].cap != UNCAPPED else 1


@kernel
def _step_back(sim: Simulation, store: Store, move: Move, node: int, hops: int) -> None:
    if move.ways != STAYS:
        count = neighbours(sim, store, move.test, move.back, node)
        for at in range(count if sim.pruned else 0):
            if not _is_dead_end(sim, move.source, sim.links[at].node, hops):
                _prefetch(sim, move.source, sim.links[at].node)
        for at in range(count):
            _reach(sim, move.source, sim.links[at].node, hops)
    elif move.test == NONE or node_fits(sim.view, store, node) >> move.test & 1:
        _reach(sim, move.source, node, hops)


@kernel
def begin(sim: Simulation, pruned: bool) -> None:
    """Start a search. If `pruned`, it skips the nodes that the index shows to meet the need."""
    end(sim)
    sim.reached.clear()
    sim.pruned = pruned


@kernel
def arrive_at(sim: Simulation, store: Store, route: Route, node: int) -> None:
    for at in range(route.first_arrival, route.stop_arrival):
        _step_back(sim, store, sim.machine.moves[sim.machine.inward[at]], node, 1)


@kernel
def _may_end_at(sim: Simulation, route: Route, move: Move, far: int) -> bool:
    return move.target != ARRIVED or _may_hold(sim, route.goal, far)


@kernel
def _cross(
    sim: Simulation, store: Store, route: Route, move: Move, edge: ChangedEdge, forward: bool
) -> None:
    near, far = (edge.src, edge.dst) if forward else (edge.dst, edge.src)
    hops = _hops_before(sim, move, 1)
    if not (_may_end_at(sim, route, move, far) and _is_new(sim, move.source, near, hops)):
        return
    # The levels find every walk that reaches a held pair, so the search need only find cycles.
    seeks_cycles = sim.pruned and route.to_landmarks == NONE
    if seeks_cycles and move_leads_nowhere(sim, store, move, far):
        return
    if not has_parallel_edge(sim, store, edge, move.test):
        _reach(sim, move.source, near, hops)


@kernel
def cross_changes(sim: Simulation, store: Store, route: Route, diff: int) -> None:
    """Seed the search with the edges and node tests that the step adds (1) or removes (-1)."""
    for number in range(route.first_move, route.stop_move):
        move = sim.machine.moves[number]
        for at in range(len(sim.step.edges) if move.ways != STAYS else 0):
            edge = sim.step.edges[at]
            later = sim.step.edges[min(at + 16, len(sim.step.edges) - 1)]
            _prefetch(sim, move.source, later.src if move.ways & FORWARD else later.dst)
            if edge.diff == diff and edge.fits >> move.test & 1:
                if move.ways & FORWARD:
                    _cross(sim, store, route, move, edge, True)
                if move.ways & BACKWARD:
                    _cross(sim, store, route, move, edge, False)
        for at in range(len(sim.step.nodes) if move.ways == STAYS and move.test != NONE else 0):
            node = sim.step.nodes[at]
            tests = node.new & ~node.old if diff > 0 else node.old & ~node.new
            if tests >> move.test & 1 and _may_end_at(sim, route, move, node.node):
                _reach(sim, move.source, node.node, _hops_before(sim, move, 1))


@kernel
def go_on(sim: Simulation, store: Store, at: int) -> int:
    """Search from the frontier's index `at` until the slice ends. Return the index to resume at."""
    machine, frontier = sim.machine, sim.frontier
    while at < len(frontier) and not must_stop(sim):
        state, node = machine.states[frontier[at].key], frontier[at].node
        hops = sim.seen[node * machine.rows + state.row]
        for inward in range(state.first_inward, state.stop_inward):
            move = machine.moves[machine.inward[inward]]
            if _hops_before(sim, move, hops) <= machine.states[move.source].cap:
                prefetch_items(store, frontier, at)
                _step_back(sim, store, move, node, _hops_before(sim, move, hops))
        at, sim.work = at + 1, sim.work + 1
    return at


@kernel
def end(sim: Simulation) -> None:
    machine, frontier = sim.machine, sim.frontier
    while len(frontier) > 0:
        item = frontier.pop()
        sim.seen[item.node * machine.rows + machine.states[item.key].row] = 0


@kernel
def finish(sim: Simulation, store: Store) -> int:
    """Fill `sim.reached` with each start of a walk that can have the role, and count them."""
    sim.most_work = INT_MAX
    go_on(sim, store, 0)
    end(sim)
    return len(sim.reached)
