"""Compile roles and needs into the arrays of a `Machine`, and the tests of its view."""

from collections import defaultdict
from collections.abc import Sequence

from fyke import limits
from fyke.analysis.roles import Need, Roles
from fyke.errors import QueryError
from fyke.language.automata import ARRIVED, Automaton, compile_path
from fyke.language.paths import Hop, Path, Repeat, Test, Visit, opposite, reverse
from fyke.language.plan.matcher_plan import PatternEdge, Variable
from fyke.matchers.detours import Detours, EdgeMove, separate_loops
from fyke.matchers.simulation.state import (
    FIRST_LANDMARK,
    NONE,
    UNCAPPED,
    Machine,
    Move,
    Route,
    Simulation,
    State,
)
from fyke.store import Vocabulary
from fyke.views.building import fill_view, place_of_test
from fyke.views.links import STAYS

# The few largest hubs lie on most short paths. Each costs 32 bytes a node for each kind of edge.
LANDMARKS = 4


def bounded_hop(path: Path) -> tuple[Hop, int | None] | None:
    """Return the hop and bound of a path that landmarks can decide, such as `*1..3` or `*`."""
    match path:
        case Repeat(part=Hop() as hop, least=1, most=most) if most != 1:
            return hop, most
    return None


def leads_to(roles: Roles) -> list[set[int]]:
    """For each role, return it and every role that its needs lead to, directly or not."""
    reached = [{role} for role in range(len(roles.tests))]
    for _ in roles.tests:
        for need in roles.needs:
            reached[need.role] |= reached[need.target]
    return reached


def fill_simulation(
    sim: Simulation,
    roles: Roles,
    edges: Sequence[Need],
    vocabulary: Vocabulary,
    *,
    with_landmarks: bool,
    with_balls: bool,
) -> None:
    """Compile a simulation. `edges` are the pattern edges that rows are made of, if any."""
    machine, builder, reached = sim.machine, _Builder(sim.machine, roles), leads_to(roles)
    machine.needs, machine.edge_routes = len(roles.needs), 2 * len(edges)
    for role in range(len(roles.tests) + 1):
        machine.first_need.push(sum(need.role < role for need in roles.needs))
    sim.held_counts.resize(len(roles.tests))

    routes = [*roles.needs]
    for edge in edges:
        routes += [edge, Need(edge.target, reverse(edge.path), edge.role)]
    decided = {
        number: bounded
        for number, need in enumerate(roles.needs)
        if with_landmarks and (bounded := bounded_hop(need.path))
    }
    first_route = _add_landmark_routes(routes, list(decided.values()))
    machine.routes.resize(len(routes))
    without_levels = [*decided, *range(machine.needs, machine.needs + machine.edge_routes)]
    for number, route in enumerate(routes):
        if number not in without_levels:
            builder.add(number, route)
    machine.kept_states, machine.kept_moves = len(machine.states), len(machine.moves)
    machine.has_unbounded = bool(machine.states.array()["unbounded"].any())
    if machine.kept_states > limits.MAX_PATH_STATES:
        raise QueryError(f"the pattern's paths need more than {limits.MAX_PATH_STATES} states")
    for number in without_levels:
        builder.add(number, routes[number])

    for number, need in enumerate(roles.needs):
        machine.routes[number].circular = need.role in reached[need.target]
    for number, (hop, bound) in decided.items():
        entry = machine.routes[number]
        entry.to_landmarks = machine.routes[first_route[hop, bound is None]].start
        entry.from_landmarks = machine.routes[first_route[_turned(hop), bound is None]].start
        entry.first_histogram = len(sim.histograms)
        sim.histograms.resize(len(sim.histograms) + LANDMARKS * ((bound or 1) + 1))
    sim.landmarks.resize(LANDMARKS if decided else 0)
    sim.stage_tops.resize(machine.kept_states)
    builder.separate_loops(sim.detours)
    machine.any_edge = builder.edge_test(Test()) if with_balls else NONE
    machine.rows = max(machine.rows, 1)
    fill_view(sim.view, builder.variables(), [], vocabulary, sees_lone_nodes=True)


def _turned(hop: Hop) -> Hop:
    return Hop(hop.test, opposite(hop.ways))


def _add_landmark_routes(
    routes: list[Need], decided: list[tuple[Hop, int | None]]
) -> dict[tuple[Hop, bool], int]:
    """Add routes to the landmarks for each hop and its opposite. Return each hop's first route.

    An unbounded route keeps no distances, so a hop that also has a bound gets routes of both kinds.
    """
    bounds = defaultdict(list)
    for hop, bound in decided:
        for directed_hop in (hop, _turned(hop)):
            bounds[directed_hop, bound is None].append(bound or 0)
    first_route = {}
    for (hop, is_unbounded), hop_bounds in bounds.items():
        path = Repeat(hop, 1, None if is_unbounded else max(hop_bounds))
        first_route[hop, is_unbounded] = len(routes)
        routes += [Need(NONE, path, FIRST_LANDMARK + number) for number in range(LANDMARKS)]
    return first_route


class _Builder:
    def __init__(self, machine: Machine, roles: Roles) -> None:
        self._machine = machine
        self._node_tests = list(roles.tests)
        self._edge_tests: list[Test] = []

    def edge_test(self, test: Test) -> int:
        return place_of_test(self._edge_tests, test, of_edges=True)

    def separate_loops(self, detours: Detours) -> None:
        machine = self._machine
        moves = [machine.moves[at] for at in range(len(machine.moves))]
        moves = [move for move in moves if move.ways != STAYS]
        hops = [
            EdgeMove(move.source, move.target, move.test, move.ways, self._is_free_loop(move))
            for move in moves
        ]
        for move, test in zip(moves, separate_loops(detours, hops, self._edge_tests), strict=True):
            move.test = test

    def _is_free_loop(self, move: Move) -> bool:
        return move.source == move.target and self._machine.states[move.source].unbounded

    def variables(self) -> list[Variable]:
        return [*map(Variable.of, self._node_tests), *map(PatternEdge.of, self._edge_tests)]

    def add(self, number: int, need: Need) -> None:
        machine, automaton = self._machine, compile_path(need.path, capped=True)
        first_state, first_move = len(machine.states), len(machine.moves)
        moves = self._moves(automaton, first_state)
        for move in moves:
            machine.moves.push(move)

        def add_inward(target: int) -> tuple[int, int]:
            first = len(machine.inward)
            for place, move in enumerate(moves, first_move):
                if move.target == target:
                    machine.inward.push(place)
            return first, len(machine.inward)

        state_first = first_move
        for row, state in enumerate(automaton.states):
            state_stop = state_first + len(state.moves)
            cyclic = any(
                move.inside for move in moves if first_state + row in (move.source, move.target)
            )
            inward, stage = add_inward(first_state + row), first_state + state.stage
            cap = state.cap or UNCAPPED
            home = need.role if row == automaton.start and inward[0] == inward[1] else NONE
            loop = cyclic, cyclic and cap == UNCAPPED, cap
            fields = number, row, state_first, state_stop, *inward, stage, *loop, home
            machine.states.push(State(*fields))
            state_first = state_stop
        start, arrivals = first_state + automaton.start, add_inward(ARRIVED)
        route = Route(need.role, need.target, start, first_move, len(machine.moves), *arrivals)
        route.one_hop, route.to_landmarks = isinstance(need.path, Hop), NONE
        machine.routes[number] = route
        machine.rows = max(machine.rows, len(automaton.states))

    def _moves(self, automaton: Automaton, first_state: int) -> list[Move]:
        moves = []
        for row, state in enumerate(automaton.states):
            for letter, then in state.moves:
                move = Move(first_state + row, ARRIVED, NONE, STAYS, STAYS)
                if then != ARRIVED:
                    move.target = first_state + then
                    move.inside = automaton.states[then].stage == state.stage
                if isinstance(letter, Hop):
                    move.test = self.edge_test(letter.test)
                    move.ways, move.back = letter.ways, opposite(letter.ways)
                elif isinstance(letter, Visit):
                    move.test = place_of_test(self._node_tests, letter.test, of_edges=False)
                moves.append(move)
        return moves
