"""Bring the marks up to date with a step's insertions and deletions together.

Invariant: each mark is supported by one of a lower level, so a cycle cannot keep itself alive.
Levels need not be distances, and a mark keeps its level for as long as it has any support.
A step first spreads the offers of its new edges. It then withdraws the offers of its deleted edges,
and of every mark that is left without support. If such a mark still has an offer, it is still
reachable. It takes a level above all others, so that every offer supports it, and spreads again.
Cost: the marks at the ends of the changed edges, and the edges that lead on from the marks that
come or lose their support. Offers are counted, so no mark's predecessors are ever searched.
Paper: IncRPQ, in Doable, section 5.2, Figure 5, which keeps distances.

    pmark(u)[s].dist  level      aff  lost
"""

from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD
from fyke.matchers.detours import add_deferred
from fyke.matchers.pairs import PairBuffer
from fyke.matchers.paths import marks
from fyke.matchers.paths.marks import Mark, Marks, Offer, note
from fyke.matchers.paths.route import NO_TEST, Route, Rules, moves_of, origin_for, take
from fyke.matchers.paths.sweeps import Sweep
from fyke.matchers.stepwise import WORK_PER_NODE, Progress, Waste
from fyke.native import Struct, Vec, kernel, struct
from fyke.store.adjacency import is_entry, onward, prefetch_list, read
from fyke.store.model import Store
from fyke.views.links import STAYS
from fyke.views.matches import Matches

WORK_PER_LOOK_UP = 4  # Finding a mark misses the cache, whereas a sweep tests one bit.
_AHEAD = 4  # Nodes.
WAVE = 256  # Offers that are gathered before any is looked up, so that their loads overlap.


@struct
class Paths(Struct):
    route: Route
    rules: Rules
    progress: Progress
    buffer: PairBuffer

    side: int
    origins: int  # How many nodes pass the test of that side, and how many that of the other.
    goals: int
    most_imbalance: float  # Past this ratio of the two, the side is chosen anew.

    indexed: bool
    marks: Marks
    waste: Waste
    wants_order: bool
    # The result is these sorted pairs, with each toggled pair removed if present and added if not.
    pairs: Vec[int]
    toggled: Vec[int]
    reach: int  # How many marks there are, or would be if they were built.
    most_marks: int
    most_level: int

    # The progress of the current step. None of these fields means anything between steps.
    phase: int
    cursor: int
    is_adding_key: bool  # Whether it is a look-up, which belongs to the step before its stamp.
    sweep: Sweep
    offers: Vec[Offer]  # The offers to make or withdraw next, and how many of them are done.
    arrived: int
    withdrawn: Vec[Offer]  # The offers that the step's deletions end.
    due: Vec[Offer]  # Marks whose offers are yet to be listed, and how many have been taken.
    taken: int
    lost: Vec[Offer]  # Marks that have lost their support in this step.
    gained: Vec[Offer]  # New marks at the far end.


@kernel
def _cross(paths: Paths, near: int, far: int, ways: int, tests: int, offers: Vec[Offer]) -> int:
    """List the offers that the marks at `near` make to `far`, by moves of these ways and tests."""
    route, lists = paths.route, paths.marks.lists
    (run, at), work = marks.first_at(paths.marks, near), 0
    while is_entry(run, at):
        origin, state, mark = read(lists, run, at)
        first, stop = moves_of(route, state, paths.side)
        for number in range(first, stop):
            move = route.moves[number]
            fits = move.ways & ways != 0 if ways != STAYS else move.ways == STAYS
            if fits and move.test != NO_TEST and tests >> move.test & 1:
                note(offers, origin, far, move.to, paths.marks.records[mark].level + 1)
        (run, at), work = onward(lists, run, at), work + 1
    return work


@kernel
def _cross_edge(paths: Paths, at: int) -> int:
    edges, last = paths.progress.step.edges, len(paths.progress.step.edges) - 1
    far, near = edges[min(at + 3 * _AHEAD, last)], edges[min(at + 2 * _AHEAD, last)]
    next_up, edge = edges[min(at + _AHEAD, last)], edges[at]
    marks.prefetch(paths.marks, far.src, near.src, next_up.src)
    marks.prefetch(paths.marks, far.dst, near.dst, next_up.dst)
    offers = paths.offers if edge.diff > 0 else paths.withdrawn
    if edge.src == edge.dst:  # A move that goes either way takes a loop once.
        return _cross(paths, edge.src, edge.dst, EITHER_WAY, edge.fits, offers)
    work = _cross(paths, edge.src, edge.dst, FORWARD, edge.fits, offers)
    return work + _cross(paths, edge.dst, edge.src, BACKWARD, edge.fits, offers)


@kernel
def _cross_node(paths: Paths, node: int, tests: int, offers: Vec[Offer]) -> int:
    if tests >> paths.side & 1:
        note(offers, origin_for(paths.rules, node), node, paths.side, 1)
    return _cross(paths, node, node, STAYS, tests, offers) if tests != 0 else 0


@kernel
def list_offers(paths: Paths, matches: Matches) -> bool:
    """List more of the offers that the step's changes make and end. Return whether that is all."""
    edges, nodes = paths.progress.step.edges, paths.progress.step.nodes
    while paths.cursor < len(edges) + len(nodes):
        if matches.work_left <= 0:
            return False
        if paths.cursor < len(edges):
            work = _cross_edge(paths, paths.cursor)
        else:
            changed = nodes[paths.cursor - len(edges)]
            work = _cross_node(paths, changed.node, changed.new & ~changed.old, paths.offers)
            work += _cross_node(paths, changed.node, changed.old & ~changed.new, paths.withdrawn)
        matches.work_left -= 1 + work
        paths.cursor += 1
    return True


@kernel
def _support(paths: Paths, mark: Mark, place: Offer, level: int) -> None:
    """Give a mark a level that none of its offers exceeds."""
    mark.level, mark.support = level, mark.offers
    paths.marks.highest = max(paths.marks.highest, level)
    if place.state != 1 - paths.side:
        note(paths.due, place.origin, place.node, place.state, level + 1)


@kernel
def _make(paths: Paths, store: Store, offer: Offer) -> int:
    number, work = marks.find(paths.marks, offer.origin, offer.node, offer.state), WORK_PER_LOOK_UP
    if number == 0:
        number, work = marks.add(paths.marks, offer, len(store.nodes)), work + WORK_PER_NODE
        if paths.indexed and offer.state == 1 - paths.side:
            paths.gained.push(offer)
    mark = paths.marks.records[number]
    mark.offers += 1
    if mark.support == 0:
        _support(paths, mark, offer, offer.level)
    else:
        mark.support += offer.level <= mark.level
    return work


@kernel
def _withdraw(paths: Paths, offer: Offer) -> int:
    mark = paths.marks.records[marks.find(paths.marks, offer.origin, offer.node, offer.state)]
    mark.offers -= 1
    if offer.level <= mark.level:
        mark.support -= 1
        if mark.support == 0:
            paths.lost.push(offer)
            if offer.state != 1 - paths.side:
                note(paths.due, offer.origin, offer.node, offer.state, mark.level + 1)
    return WORK_PER_LOOK_UP


@kernel
def prefetch_due(paths: Paths, store: Store) -> None:
    """Prefetch the edges of the marks that are due soon."""
    due, last = paths.due, len(paths.due) - 1
    far, near = due[min(paths.taken + 3 * _AHEAD, last)], due[min(paths.taken + _AHEAD, last)]
    store.nodes.prefetch(far.node)
    store.adjacency.first.prefetch(far.node)
    if near.state != 1 - paths.side:
        prefetch_list(store.adjacency, near.node)


@kernel
def _expand(paths: Paths, store: Store) -> int:
    """List the offers of the next mark that is due."""
    route, mark, began = paths.route, paths.due[paths.taken], paths.route.work
    prefetch_due(paths, store)
    first, stop = moves_of(route, mark.state, paths.side)
    for number in range(first, stop):
        move = route.moves[number]
        take(route, store, move, mark.node)
        add_deferred(route.detours, move.test, move.ways, mark.node, route.links)
        for at in range(len(route.links)):
            note(paths.offers, mark.origin, route.links[at].node, move.to, mark.level)
    paths.taken += 1
    return route.work - began


@kernel
def expand_due(paths: Paths, store: Store, matches: Matches) -> None:
    """Replace the offers, which have all arrived, with those of the next marks that are due."""
    paths.offers.clear()
    paths.arrived = 0
    while paths.taken < len(paths.due) and len(paths.offers) < WAVE:
        matches.work_left -= 1 + _expand(paths, store)
        if matches.work_left <= 0:
            return


@kernel
def spread(paths: Paths, store: Store, diff: int, matches: Matches) -> bool:
    """Make (1) or withdraw (-1) the listed offers and all that follow. Return whether done."""
    offers = paths.offers
    while paths.arrived < len(offers) or paths.taken < len(paths.due):
        if matches.work_left <= 0:
            return False
        if paths.arrived == len(offers):
            expand_due(paths, store, matches)
            continue
        marks.prefetch_listed(paths.marks, offers, paths.arrived)
        offer = offers[paths.arrived]
        matches.work_left -= _make(paths, store, offer) if diff > 0 else _withdraw(paths, offer)
        paths.arrived += 1
    offers.clear()
    paths.due.clear()
    paths.arrived = paths.taken = 0
    return True


@kernel
def rederive(paths: Paths, matches: Matches) -> bool:
    """Support more of the lost marks that still have an offer. Return whether that is all."""
    paths.marks.highest += paths.cursor == 0 and len(paths.lost) > 0
    while paths.cursor < len(paths.lost):
        marks.prefetch_listed(paths.marks, paths.lost, paths.cursor)
        place = paths.lost[paths.cursor]
        mark = paths.marks.records[marks.find(paths.marks, place.origin, place.node, place.state)]
        if mark.offers != 0:
            _support(paths, mark, place, paths.marks.highest)
        paths.cursor += 1
        matches.work_left -= WORK_PER_LOOK_UP
        if matches.work_left <= 0:
            break
    return paths.cursor == len(paths.lost)
