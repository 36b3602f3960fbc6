"""Compile a path's automaton into a route: arrays that can be followed from either end.

Layout: state 0 is the source's and state 1 the target's, so a side's number is also that of its
first state and of its end's node test. No move leads into state 0 or out of state 1.
"""

from collections.abc import Sequence
from functools import partial

from fyke.language.automata import moves_between
from fyke.language.paths import Hop, Path, Test, Visit, opposite
from fyke.language.plan.matcher_plan import PatternEdge, Variable
from fyke.language.syntax import Read
from fyke.matchers.detours import Detours, EdgeMove, separate_loops
from fyke.native import Byte, Int32, Struct, Vec, kernel, struct
from fyke.store import Vocabulary
from fyke.store.model import Store
from fyke.views.building import fill_view, place_of_test
from fyke.views.links import ANYONE, STAYS, Link, follow
from fyke.views.view import View, node_passes

SOURCE, TARGET = 0, 1
NO_TEST = -1
# What the two ends must be: any nodes, the same node, or different nodes.
ANY, SAME, DIFFERENT = range(3)


@struct
class Move(Struct):
    to: Int32
    test: Int32  # An edge test of the view. For a move that stays, a node test or `NO_TEST`.
    ways: Byte


@struct
class Route(Struct):
    view: View
    states: int
    moves: Vec[Move]
    first_move: Vec[Int32]  # By state and side, with one more for the end.
    detours: Detours
    links: Vec[Link]
    work: int  # The work of all the moves taken.


@kernel
def moves_of(route: Route, state: int, side: int) -> tuple[int, int]:
    """Return the range of the moves out of a state, for a walk that started at this side."""
    return route.first_move[2 * state + side], route.first_move[2 * state + side + 1]


@kernel
def take(route: Route, store: Store, move: Move, node: int) -> int:
    """Fill `route.links` with the nodes that a move leads to, and count them."""
    if move.ways != STAYS:
        route.work += follow(route.view, store, move.test, move.ways, node, ANYONE, route.links)
    else:
        route.links.clear()
        if move.test == NO_TEST or node_passes(route.view, store, move.test, node):
            route.links.add().node = node
        route.work += 1
    return len(route.links)


def fill_route(
    route: Route,
    ends: tuple[Variable, Variable],
    path: Path,
    returned: Sequence[Read],
    vocabulary: Vocabulary,
) -> None:
    node_tests, edge_tests = [end.test for end in ends], list[Test]()
    moves = moves_between(Visit(node_tests[SOURCE]), path, Visit(node_tests[TARGET]))
    route.states = 1 + max(max(state, then) for state, _, then in moves)
    place_of_edge = partial(place_of_test, edge_tests, of_edges=True)
    hops = [
        EdgeMove(state, then, place_of_edge(letter.test), letter.ways, state == then)
        for state, letter, then in moves
        if isinstance(letter, Hop)
    ]
    tests_of_hops = iter(separate_loops(route.detours, hops, edge_tests))
    leaving: list[list[Move]] = [[] for _ in range(2 * route.states)]
    for state, letter, then in moves:
        if isinstance(letter, Hop):
            test, ways, back = next(tests_of_hops), letter.ways, opposite(letter.ways)
        else:
            test = place_of_test(node_tests, letter.test, of_edges=False)
            test, ways, back = NO_TEST if letter.test == Test() else test, STAYS, STAYS
        leaving[2 * state + SOURCE].append(Move(then, test, ways))
        leaving[2 * then + TARGET].append(Move(state, test, back))
    route.first_move.push(0)
    for of_state in leaving:
        for move in of_state:
            route.moves.push(move)
        route.first_move.push(len(route.moves))
    visits = [Variable.of(test) for test in node_tests[len(ends) :]]
    variables = [*ends, *visits, *map(PatternEdge.of, edge_tests)]
    fill_view(route.view, variables, returned, vocabulary, sees_lone_nodes=True)


@struct
class Rules(Struct):
    ends: int
    reads_nodes: bool  # Whether a row holds more of its ends than their ids.
    has_one_origin: bool  # Whether all origins share their marks, since no row tells them apart.


@kernel
def origin_for(rules: Rules, node: int) -> int:
    """Return the origin under which the walks from a node are marked."""
    return 1 if rules.has_one_origin else node


@kernel
def origins_after(rules: Rules, begun: int, count: int) -> int:
    """Return how many origins have been begun, once the next that share their marks are too."""
    return count if rules.has_one_origin else begun + 1


@kernel
def pair_of(rules: Rules, side: int, origin: int, node: int) -> int:
    """Return the source and target of a walk from an origin, or zero if they are no match."""
    if rules.ends == (DIFFERENT if origin == node else SAME):
        return 0
    return node << 32 | origin if side else origin << 32 | node


@kernel
def add_pair(rules: Rules, side: int, origin: int, node: int, pairs: Vec[int]) -> None:
    """Append the pair of a walk from an origin, if it is a match."""
    pair = pair_of(rules, side, origin, node)
    if pair != 0:
        pairs.push(pair)
