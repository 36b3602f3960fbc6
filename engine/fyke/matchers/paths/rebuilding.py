"""Compute a path query from scratch: its pairs, its marks, and a topological order of the marks.

Recomputing needs only the pairs, so the marks are built later, when a repair needs them.
Breadth-first levels leave a mark few supports, so unlucky deletions withdraw the same marks again
and again. In topological order, a deletion away from cycles withdraws only what it cuts off.
Cost: one sweep for each origin, for each of the three.
Sources: the batch algorithm of Doable, section 5.2; Kahn's algorithm for the order.
"""

from fyke.matchers.detours import forget_cycles
from fyke.matchers.paths import marks
from fyke.matchers.paths.marks import Mark, Offer, note
from fyke.matchers.paths.repair import (
    WAVE,
    WORK_PER_LOOK_UP,
    Paths,
    expand_due,
    prefetch_due,
    spread,
)
from fyke.matchers.paths.route import add_pair, moves_of, origin_for, origins_after, take
from fyke.matchers.paths.sweeps import (
    Ends,
    Sweep,
    add_origin,
    expand,
    find_ends,
    is_exhausted,
    nodes_at,
    restart,
)
from fyke.matchers.paths.updates import has_altered_end
from fyke.matchers.stepwise import WORK_PER_NODE
from fyke.native import Int32, Struct, Vec, entry, kernel, struct
from fyke.native.machine import INT_MAX
from fyke.store.adjacency import pack
from fyke.store.model import Store
from fyke.views.matches import Matches

_AHEAD = 16  # Offers.
_PLACES_PER_MARK = 8  # Up to this ratio, a table by place takes no more memory than the marks.


@struct
class Rebuild(Struct):
    side: int
    sweep: Sweep
    origins_begun: int
    reach: int
    pairs: Vec[int]


@entry
def scan_ends(ends: Ends, paths: Paths, store: Store, matches: Matches) -> bool:
    return find_ends(ends, paths.route, store, matches)


@entry
def sweep_origins(
    rebuild: Rebuild, ends: Ends, paths: Paths, store: Store, matches: Matches
) -> bool:
    """Continue the sweeps. Return True once they are done or have passed the limit on marks."""
    sweep, origins = rebuild.sweep, nodes_at(ends, rebuild.side)
    while rebuild.reach <= paths.most_marks:
        if matches.work_left <= 0:
            return False
        if not is_exhausted(sweep):
            place = sweep.queue[sweep.head]
            if place.state == 1 - rebuild.side:
                origin = origin_for(paths.rules, sweep.queue[0].node)
                add_pair(paths.rules, rebuild.side, origin, place.node, rebuild.pairs)
            rebuild.reach += 1
            matches.work_left -= expand(sweep, paths.route, store)
        elif rebuild.origins_begun == len(origins):
            break
        else:
            restart(sweep, paths.route, store, rebuild.side)
            first = rebuild.origins_begun
            rebuild.origins_begun = origins_after(paths.rules, first, len(origins))
            for at in range(first, rebuild.origins_begun):
                add_origin(sweep, paths.route, origins[at])
    return True


@entry
def apply_toggles(paths: Paths, result: Vec[int]) -> None:
    """Merge the sorted toggled pairs with the current pairs, into `result`."""
    pairs, toggled, at = paths.pairs, paths.toggled, 0
    for index in range(len(toggled)):
        while at < len(pairs) and pairs[at] <= toggled[index]:
            result.push(pairs[at])
            at += 1
        if len(result) > 0 and result[len(result) - 1] == toggled[index]:
            result.pop()
        else:
            result.push(toggled[index])
    result.extend(pairs, at, len(pairs) - at)


@entry
def drop_marks(paths: Paths) -> None:
    marks.forget_all(paths.marks)
    forget_cycles(paths.route.detours)
    paths.offers.free()
    paths.withdrawn.free()
    paths.due.free()
    paths.lost.free()
    paths.gained.free()
    paths.indexed, paths.cursor, paths.arrived, paths.taken = False, 0, 0, 0


@entry
def report_difference(paths: Paths, store: Store, new: Vec[int]) -> None:
    old, at_old, at_new = paths.pairs, 0, 0
    while at_old < len(old) or at_new < len(new):
        one = old[at_old] if at_old < len(old) else INT_MAX
        other = new[at_new] if at_new < len(new) else INT_MAX
        differs = one != other or has_altered_end(paths, store, one)
        if one <= other:
            at_old += 1
            if differs:
                paths.buffer.lost.push(one)
        if other <= one:
            at_new += 1
            if differs:
                paths.buffer.gained.push(other)


@struct
class Marking(Struct):
    origins_begun: int
    numbers: Vec[Int32]  # Mark numbers by place. They only rise, so earlier origins' can stay.
    first: int  # The number of the current origin's first mark.


@kernel
def _count(marking: Marking, paths: Paths, origin: int, node: int, state: int, level: int) -> None:
    records, place = paths.marks.records, node * paths.route.states + state
    if marking.numbers[place] < marking.first:
        marking.numbers[place] = len(records)
        records.add().level = level
        paths.marks.highest = max(paths.marks.highest, level)
        note(paths.due, origin, node, state, level + 1)
    mark = records[marking.numbers[place]]
    mark.offers += 1
    mark.support += level <= mark.level


@kernel
def _count_wave(marking: Marking, paths: Paths) -> None:
    offers, states = paths.offers, paths.route.states
    for at in range(len(offers)):
        offer, later = offers[at], offers[min(at + _AHEAD, len(offers) - 1)]
        paths.marks.records.prefetch(marking.numbers[later.node * states + later.state])
        _count(marking, paths, offer.origin, offer.node, offer.state, offer.level)
    offers.clear()


@kernel
def _search(marking: Marking, paths: Paths, store: Store, matches: Matches) -> bool:
    """Continue marking from the current origin with the table, and return whether it is done."""
    route, due = paths.route, paths.due
    while paths.taken < len(due):
        if matches.work_left <= 0:
            return False
        prefetch_due(paths, store)
        marks.prefetch_listed(paths.marks, due, paths.taken)
        place, began = due[paths.taken], route.work
        marks.insert(paths.marks, place, marking.first + paths.taken, len(store.nodes))
        origin, node, level = place.origin, place.node, place.level
        first, stop = moves_of(route, place.state, paths.side)
        for number in range(first, stop):
            move = route.moves[number]
            for at in range(take(route, store, move, node)):
                marking.numbers.prefetch(route.links[at].node * route.states + move.to)
                note(paths.offers, origin, route.links[at].node, move.to, level)
        paths.taken += 1
        matches.work_left -= WORK_PER_NODE + route.work - began
        if len(paths.offers) >= WAVE or paths.taken == len(due):
            _count_wave(marking, paths)
    due.clear()
    paths.taken = 0
    return True


@entry
def mark_origins(
    marking: Marking, origins: Vec[Int32], paths: Paths, store: Store, matches: Matches
) -> bool:
    """Continue building the marks, by a table if they are dense. Return whether that is done."""
    places = len(store.nodes) * paths.route.states
    if marking.origins_begun == 0 and places <= _PLACES_PER_MARK * paths.reach:
        marking.numbers.resize(places)
    has_table = len(marking.numbers) > 0
    while (
        _search(marking, paths, store, matches) if has_table else spread(paths, store, 1, matches)
    ):
        if marking.origins_begun == len(origins):
            paths.due.free()
            pack(paths.marks.lists)
            return True
        first, marking.first = marking.origins_begun, len(paths.marks.records)
        marking.origins_begun = origins_after(paths.rules, first, len(origins))
        for at in range(first, marking.origins_begun):
            origin = origin_for(paths.rules, origins[at])
            if has_table:
                _count(marking, paths, origin, origins[at], paths.side, 1)
            else:
                note(paths.offers, origin, origins[at], paths.side, 1)
    return False


@struct
class Ordering(Struct):
    origins_begun: int
    waiting: Vec[Offer]  # Marks with only some offers ordered, and how many were tried.
    tried: int


@kernel
def _mark_at(paths: Paths, place: Offer) -> Mark:
    return paths.marks.records[marks.find(paths.marks, place.origin, place.node, place.state)]


@kernel
def _place_next(paths: Paths, place: Offer, mark: Mark) -> None:
    paths.marks.highest += 1
    mark.level = paths.marks.highest
    note(paths.due, place.origin, place.node, place.state, mark.level + 1)


@kernel
def _arrive(ordering: Ordering, paths: Paths, offer: Offer) -> None:
    mark = _mark_at(paths, offer)
    if mark.level == 0:
        mark.support += 1
        if mark.support == mark.offers:
            _place_next(paths, offer, mark)
        elif mark.support == 1:
            ordering.waiting.push(offer)


@entry
def order_marks(
    ordering: Ordering, origins: Vec[Int32], paths: Paths, store: Store, matches: Matches
) -> bool:
    """Continue ordering the marks, whose levels and supports start at zero. Return if done.

    Where a cycle leaves no mark ready, the mark that has waited longest is next.
    """
    offers, waiting = paths.offers, ordering.waiting
    while matches.work_left > 0:
        matches.work_left -= WORK_PER_LOOK_UP
        if paths.arrived < len(offers):
            marks.prefetch_listed(paths.marks, offers, paths.arrived)
            _arrive(ordering, paths, offers[paths.arrived])
            paths.arrived += 1
        elif paths.taken < len(paths.due):
            expand_due(paths, store, matches)
        elif ordering.tried < len(waiting):
            place, ordering.tried = waiting[ordering.tried], ordering.tried + 1
            if _mark_at(paths, place).level == 0:
                _place_next(paths, place, _mark_at(paths, place))
        else:
            offers.clear()
            waiting.clear()
            paths.due.clear()
            paths.arrived = paths.taken = ordering.tried = 0
            if ordering.origins_begun == len(origins):
                return True
            first = ordering.origins_begun
            ordering.origins_begun = origins_after(paths.rules, first, len(origins))
            for at in range(first, ordering.origins_begun):
                note(offers, origin_for(paths.rules, origins[at]), origins[at], paths.side, 1)
    return False
