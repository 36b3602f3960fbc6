"""Find a shortest walk from a node to any of some targets, by searching from both ends.

Cost: two small balls, as a rule, and at worst the edges of the graph for each state.
Paper: Fan, Li, Ma, Tang and Wu, "Adding regular expressions to graph reachability and pattern
queries", section 4.
"""

from fyke.matchers.paths.route import SOURCE, TARGET, Route, moves_of, take
from fyke.matchers.paths.sweeps import MET, Meeting, Sweep, add_origin, has_seen, meet, restart
from fyke.native import Int32, Struct, Vec, entry, kernel, struct
from fyke.store.model import Store
from fyke.views.matches import Matches


@struct
class Walker(Struct):
    route: Route
    meeting: Meeting
    sources: Vec[Int32]
    targets: Vec[Int32]
    has_same_targets: bool  # Whether the targets are those of the last walk.
    # The walk that was found. Where it only tests a node, the node repeats and the edge is zero.
    nodes: Vec[Int32]
    edges: Vec[Int32]


@kernel
def _trace(walker: Walker, sweep: Sweep) -> None:
    """Append the walk from where the sweeps met back to this sweep's origin."""
    at, meeting = len(sweep.queue) - 1, walker.meeting
    if meeting.state == sweep.side:
        return
    while sweep.queue[at].node != meeting.node or sweep.queue[at].state != meeting.state:
        at -= 1
    while sweep.queue[at].level > 1:
        walker.edges.push(sweep.queue[at].edge)
        at = sweep.queue[at].earlier
        walker.nodes.push(sweep.queue[at].node)


@kernel
def _reverse(items: Vec[Int32]) -> None:
    for at in range(len(items) // 2):
        items[at], items[len(items) - 1 - at] = items[len(items) - 1 - at], items[at]


@kernel
def _begin_at_targets(walker: Walker, store: Store) -> None:
    restart(walker.meeting.far, walker.route, store, TARGET)
    for at in range(len(walker.targets)):
        add_origin(walker.meeting.far, walker.route, walker.targets[at])


@entry
def find_walk(walker: Walker, store: Store, matches: Matches) -> bool:
    """Find a walk within the work left in `matches`, and return whether one was found."""
    route, meeting = walker.route, walker.meeting
    restart(meeting.near, route, store, SOURCE)
    add_origin(meeting.near, route, walker.sources[0])
    # A sweep from many targets seldom gets a turn. If it had none, the next walk can reuse it.
    if not walker.has_same_targets or meeting.far.head > 0:
        _begin_at_targets(walker, store)
        matches.work_left -= len(walker.targets)
    meeting.turn_level = 0
    if meet(meeting, route, store, 0, matches) != MET:
        return False
    walker.nodes.clear()
    walker.edges.clear()
    walker.nodes.push(meeting.node)
    _trace(walker, meeting.near)
    _reverse(walker.nodes)
    _reverse(walker.edges)
    _trace(walker, meeting.far)
    return True


@entry
def find_edges(walker: Walker, store: Store) -> None:
    """List every edge from a source to a target, for a route of one hop."""
    route, far = walker.route, walker.meeting.far
    _begin_at_targets(walker, store)
    walker.edges.clear()
    first, _ = moves_of(route, SOURCE, SOURCE)
    hop, _ = moves_of(route, route.moves[first].to, SOURCE)
    for at in range(len(walker.sources)):
        for link in range(take(route, store, route.moves[hop], walker.sources[at])):
            if has_seen(far, route, route.links[link].node, TARGET):
                walker.edges.push(route.links[link].edge)
