"""Answer a path query once, keeping nothing but the search at hand.

For each origin at the smaller end, one sweep runs forward and is kept. Each node of the other end
in turn is searched from until the two meet, or one runs dry. Once the forward sweep has, the rest
of the answers are read from it.
Cost: one pair takes two small balls, as a rule. Many take about twice a plain sweep of each origin.
Paper: Regular, section 4.
"""

from fyke.matchers.pairs import list_pair
from fyke.matchers.paths.route import Route
from fyke.matchers.paths.rules import SAME, Rules, pair_of
from fyke.matchers.paths.sweeps import (
    MET,
    SEARCHING,
    Ends,
    Meeting,
    add_origin,
    find_ends,
    has_seen,
    is_spent,
    meet,
    nodes_at,
    restart,
)
from fyke.native import Struct, entry, kernel, struct
from fyke.store.model import Store
from fyke.views.matches import Matches, must_pause


@struct
class Search(Struct):
    ends: Ends
    meeting: Meeting
    origins_begun: int
    goals_done: int
    goals_work: int
    searching: bool  # Whether the far sweep is that of the next goal.
    read: int  # How much of a spent sweep's queue has been reported.


@kernel
def _report(rules: Rules, route: Route, side: int, origin: int, node: int, to: Matches) -> None:
    pair = pair_of(rules, side, origin, node)
    if pair != 0:
        list_pair(to, pair, route.view.stamp)


@kernel
def _search_origin(
    search: Search, rules: Rules, route: Route, store: Store, matches: Matches
) -> bool:
    """Go on with the current origin, and say whether its rows are all found."""
    meeting, near, far = search.meeting, search.meeting.near, search.meeting.far
    side, origin = near.side, near.queue[0].node
    goals = nodes_at(search.ends, 1 - side)
    while search.goals_done < (1 if rules.ends == SAME else len(goals)):
        if must_pause(matches):
            return False
        goal = origin if rules.ends == SAME else goals[search.goals_done]
        matches.work_left -= 1
        if is_spent(near):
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
    """Find more of the pairs, and say whether that is all."""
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
