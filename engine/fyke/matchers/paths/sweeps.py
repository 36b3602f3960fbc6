"""Sweeps: breadth-first searches of the product graph, from one end of the path or from both.

Invariant: `seen` has a bit for exactly the places in the queue, so clearing a sweep takes no longer
than running it did.
Cost: the edges of the nodes reached, once for each state that they are reached in. Connecting one
pair usually takes two small balls, and many pairs take about twice a plain sweep of each origin.
Papers: the batch algorithm of Doable, section 5.2; the bidirectional search of Regular, section 4.
"""

from fyke.matchers.pairs import list_pair
from fyke.matchers.paths.route import SAME, Route, Rules, moves_of, pair_of, take
from fyke.matchers.stepwise import WORK_PER_NODE
from fyke.native import Int32, Struct, Vec, entry, kernel, struct
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store
from fyke.views.matches import Matches, must_pause
from fyke.views.view import node_passes

# The outcomes of a search from both ends.
SEARCHING, MET, APART = range(3)

_AHEAD = 6  # Places.


@struct
class Place(Struct):
    node: Int32
    state: Int32
    level: Int32  # One more than the moves that led here.
    earlier: Int32  # The previous place's index in the queue, and the edge from it, if any.
    edge: Int32


@struct
class Sweep(Struct):
    side: int
    seen: Vec[int]
    queue: Vec[Place]
    head: int
    work: int


@struct
class Ends(Struct):
    """The nodes that pass each end's test, in order."""

    sources: Vec[Int32]
    targets: Vec[Int32]
    scanned: int


@struct
class Meeting(Struct):
    near: Sweep
    far: Sweep
    # Whose turn it is. A turn lasts for a whole level, so that the walk found is a shortest one.
    far_turn: bool
    turn_level: int
    node: int  # The place at which the sweeps met.
    state: int


@kernel
def nodes_at(ends: Ends, side: int) -> Vec[Int32]:
    return ends.targets if side else ends.sources


@kernel
def find_ends(ends: Ends, route: Route, store: Store, matches: Matches) -> bool:
    """Test more nodes against both ends, and return whether all are tested."""
    while ends.scanned < len(store.nodes):
        if matches.work_left <= 0:
            return False
        matches.work_left -= 1
        for side in range(2):
            if node_passes(route.view, store, side, ends.scanned):
                nodes_at(ends, side).push(ends.scanned)
        ends.scanned += 1
    return True


@kernel
def restart(sweep: Sweep, route: Route, store: Store, side: int) -> None:
    while len(sweep.queue) > 0:
        place = sweep.queue.pop()
        sweep.seen[(place.state + place.node * route.states) >> 6] = 0
    sweep.seen.resize(len(store.nodes) * route.states // 64 + 1)
    sweep.side, sweep.head, sweep.work = side, 0, 0


@kernel
def has_seen(sweep: Sweep, route: Route, node: int, state: int) -> bool:
    bit = state + node * route.states
    return sweep.seen[bit >> 6] >> (bit & 63) & 1 != 0


@kernel
def _enqueue(sweep: Sweep, route: Route, node: int, state: int, level: int) -> Place:
    bit = state + node * route.states
    sweep.seen[bit >> 6] |= 1 << (bit & 63)
    place = sweep.queue.add()
    place.node, place.state, place.level = node, state, level
    return place


@kernel
def add_origin(sweep: Sweep, route: Route, node: int) -> None:
    _enqueue(sweep, route, node, sweep.side, 1)


@kernel
def is_exhausted(sweep: Sweep) -> bool:
    return sweep.head == len(sweep.queue)


@kernel
def expand(sweep: Sweep, route: Route, store: Store) -> int:
    """Take every move from the next place. Return the work done."""
    queue, head, began = sweep.queue, sweep.head, route.work
    far = queue[min(head + 2 * _AHEAD, len(queue) - 1)]
    near = queue[min(head + _AHEAD, len(queue) - 1)]
    store.nodes.prefetch(far.node)
    store.adjacency.first.prefetch(far.node)
    if near.state != 1 - sweep.side:
        prefetch_list(store.adjacency, near.node)
    node, level = queue[head].node, queue[head].level
    first, stop = moves_of(route, queue[head].state, sweep.side)
    for number in range(first, stop):
        move = route.moves[number]
        for at in range(take(route, store, move, node)):
            link = route.links[at]
            if not has_seen(sweep, route, link.node, move.to):
                place = _enqueue(sweep, route, link.node, move.to, level + 1)
                place.earlier, place.edge = head, link.edge
    work = 1 + route.work - began
    sweep.head += 1
    sweep.work += work
    return work


@kernel
def meet(meeting: Meeting, route: Route, store: Store, far_credit: int, matches: Matches) -> int:
    """Continue a search from both ends. The sweep with less work done and queued goes next.

    `far_credit` is work from earlier searches that counts as the far sweep's.
    """
    near, far = meeting.near, meeting.far
    while not (is_exhausted(near) or is_exhausted(far)):
        if matches.work_left <= 0:
            return SEARCHING
        sweep = far if meeting.far_turn else near
        if sweep.queue[sweep.head].level != meeting.turn_level:
            ahead = len(near.queue) - near.head - len(far.queue) + far.head
            meeting.far_turn = far.work + far_credit < near.work + WORK_PER_NODE * ahead
            sweep = far if meeting.far_turn else near
            meeting.turn_level = sweep.queue[sweep.head].level
        other, known = near if meeting.far_turn else far, len(sweep.queue)
        matches.work_left -= expand(sweep, route, store)
        for at in range(known, len(sweep.queue)):
            meeting.node, meeting.state = sweep.queue[at].node, sweep.queue[at].state
            if has_seen(other, route, meeting.node, meeting.state):
                return MET
    return APART


@struct
class Search(Struct):
    ends: Ends
    meeting: Meeting
    origins_begun: int
    goals_done: int
    goals_work: int
    searching: bool  # Whether the far sweep is that of the next goal.
    read: int  # How much of an exhausted sweep's queue has been reported.


@kernel
def _report(rules: Rules, route: Route, side: int, origin: int, node: int, to: Matches) -> None:
    pair = pair_of(rules, side, origin, node)
    if pair != 0:
        list_pair(to, pair, route.view.stamp)


@kernel
def _search_origin(
    search: Search, rules: Rules, route: Route, store: Store, matches: Matches
) -> bool:
    """Continue with the current origin, and return whether all of its pairs are found."""
    meeting, near, far = search.meeting, search.meeting.near, search.meeting.far
    side, origin = near.side, near.queue[0].node
    goals = nodes_at(search.ends, 1 - side)
    while search.goals_done < (1 if rules.ends == SAME else len(goals)):
        if must_pause(matches):
            return False
        goal = origin if rules.ends == SAME else goals[search.goals_done]
        matches.work_left -= 1
        if is_exhausted(near):
            if search.read == len(near.queue):
                break
            place = near.queue[search.read]
            search.read += 1
            if place.state == 1 - side and place.node >= goal:
                _report(rules, route, side, origin, place.node, matches)
            continue
        outcome = MET
        if not has_seen(near, route, goal, 1 - side):
            if not search.searching:
                search.goals_work += far.work
                restart(far, route, store, 1 - side)
                add_origin(far, route, goal)
                search.searching, meeting.turn_level = True, 0
            outcome = meet(meeting, route, store, search.goals_work, matches)
        if outcome == MET:
            _report(rules, route, side, origin, goal, matches)
        if outcome != SEARCHING:
            search.goals_done += 1
            search.searching = False
    return True


@entry
def search_once(search: Search, rules: Rules, route: Route, store: Store, matches: Matches) -> bool:
    """List more pairs without keeping marks, and return whether that is all.

    One sweep from each origin is kept, and each goal is searched from until the two meet or one is
    exhausted. Once the origin's sweep is exhausted, the remaining pairs are read from its queue.
    """
    ends, near = search.ends, search.meeting.near
    if not find_ends(ends, route, store, matches):
        return False
    side = int(len(ends.targets) < len(ends.sources))
    while search.origins_begun == 0 or _search_origin(search, rules, route, store, matches):
        if search.origins_begun == len(nodes_at(ends, side)):
            return True
        restart(near, route, store, side)
        add_origin(near, route, nodes_at(ends, side)[search.origins_begun])
        search.origins_begun += 1
        search.goals_done = search.goals_work = search.read = search.meeting.far.work = 0
    return False
