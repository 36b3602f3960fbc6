"""Find the balls that a step can affect, so that a strong simulation re-examines only those.

A ball's subgraph can change in two ways. If its part of the match graph changes, its centre is both
near the change and connected to it in that graph. Otherwise an edge of any type alters a distance
that the ball had to test: a new edge on the way to a node that was far, or a lost edge on the walk
that showed a node to be near.
Cost: searches of the pattern's diameter round the changes.
Paper: Topology, section 4, which leaves updates open.
"""

from fyke.language.paths import FORWARD
from fyke.matchers.simulation import balls
from fyke.matchers.simulation.balls import Ball, find_arcs, is_near
from fyke.matchers.simulation.reduction import has_parallel_edge, read_changes
from fyke.matchers.simulation.report import Report, add_task
from fyke.matchers.simulation.state import Item, Simulation, add_item
from fyke.matchers.simulation.strong import Subgraphs
from fyke.native import Vec, kernel
from fyke.store.model import Store
from fyke.views.steps import ChangedEdge

_WORK_PER_CHANGE = 100  # The least work of a change, since its ends' neighbours are read.


@kernel
def _is_centre(sim: Simulation, node: int) -> bool:
    return sim.held[node] | sim.previous[node] != 0


@kernel
def _add_centre(sim: Simulation, graphs: Subgraphs, report: Report, node: int) -> None:
    if _is_centre(sim, node) and not graphs.centres[node].has_task:
        graphs.centres[node].has_task = True
        add_task(report, 0, node)


@kernel
def _find_part(sim: Simulation, graphs: Subgraphs, store: Store, node: int) -> None:
    """List a node's part of the match graph, by the pairs held before or after the step."""
    part, found, listed, at = graphs.part, graphs.finder.found, graphs.finder.places, 0
    part.clear()
    part.push(node)
    listed[node] = 1
    while at < len(part):
        find_arcs(sim, store, part[at], True, found)
        at += 1
        for index in range(len(found)):
            if listed[found[index].node] == 0:
                listed[found[index].node] = 1
                part.push(found[index].node)
    for at in range(len(part)):
        listed[part[at]] = 0


@kernel
def _plan_match_change(
    sim: Simulation, graphs: Subgraphs, report: Report, store: Store, node: int
) -> None:
    """Find the balls that a change of the match graph at this node can affect."""
    if graphs.centres[node].part_has_tasks:
        return
    finder, part = graphs.finder, graphs.part
    sim.view.stamp = report.after  # A deleted edge's ends are each searched from anyway.
    _find_part(sim, graphs, store, node)
    left_out = 0
    for side in range(2):
        sim.view.stamp, left_out = report.before if side else report.after, 0
        balls.centre_on(finder.centre, store, node)
        for at in range(len(part)):
            if sim.work > sim.most_work:
                return
            if not graphs.centres[part[at]].has_task:
                if is_near(finder, sim, store, part[at], False):
                    _add_centre(sim, graphs, report, part[at])
                else:
                    left_out += 1
    for at in range(len(part)):
        centre = graphs.centres[part[at]]
        centre.part_has_tasks |= left_out == 0
        if not centre.has_task:  # Its subgraph stands, but a later edge may bring `node` near.
            graphs.cut_short += centre.far == 0
            centre.far |= 1 << (node & 63)
            finder.ever_far[node] = 1


@kernel
def _tested(sim: Simulation, graphs: Subgraphs, node: int, diff: int) -> tuple[int, bool]:
    """Return the nodes that a centre has tested (as bits), and whether it may itself be tested."""
    if not _is_centre(sim, node):
        return 0, False
    if diff > 0:
        return graphs.centres[node].far, graphs.finder.ever_far[node] != 0
    return graphs.centres[node].near, True


@kernel
def _nearest_tested(
    sim: Simulation, graphs: Subgraphs, store: Store, ball: Ball, most: int, diff: int
) -> int:
    """Widen a ball until a node in it tests or is tested, and return the radius, up to `most`."""
    while True:
        for at in range(ball.frontier, len(ball.nodes)):
            tests, is_tested = _tested(sim, graphs, ball.nodes[at], diff)
            if tests != 0 or is_tested:
                return ball.radius
        if ball.radius >= most:
            return graphs.finder.radius
        balls.widen(ball, sim, store)


@kernel
def _list_tested(
    sim: Simulation, graphs: Subgraphs, ball: Ball, diff: int, listed: Vec[Item]
) -> None:
    """List a ball's nodes that test or are tested, nearest first, with their distances."""
    listed.clear()
    for at in range(len(ball.nodes)):
        node = ball.nodes[at]
        tests, is_tested = _tested(sim, graphs, node, diff)
        if tests != 0 or is_tested:
            add_item(listed, ball.hops[node] - 1, node)


@kernel
def _asks_about(sim: Simulation, graphs: Subgraphs, centre: int, node: int, diff: int) -> bool:
    """Whether a centre that has no task yet may have tested a node."""
    tests = _tested(sim, graphs, centre, diff)[0] >> (node & 63) & 1 != 0
    return tests and not graphs.centres[centre].has_task and _tested(sim, graphs, node, diff)[1]


@kernel
def _retest(
    sim: Simulation,
    graphs: Subgraphs,
    report: Report,
    store: Store,
    start: Item,
    others: Vec[Item],
    diff: int,
) -> None:
    """Find the balls for which one node and those across an edge are near only with that edge."""
    finder, node = graphs.finder, start.node
    sim.view.stamp = report.before if diff > 0 else report.after
    balls.centre_on(finder.centre, store, node)
    for at in range(len(others)):
        other = others[at].node
        sim.work += 1
        if start.key + 1 + others[at].key > finder.radius or sim.work > sim.most_work:
            return
        asks = _asks_about(sim, graphs, node, other, diff)
        is_asked = _asks_about(sim, graphs, other, node, diff)
        if (asks or is_asked) and not is_near(finder, sim, store, other, diff < 0):
            if asks:
                _add_centre(sim, graphs, report, node)
            if is_asked:
                _add_centre(sim, graphs, report, other)


@kernel
def _plan_distance_change(
    sim: Simulation, graphs: Subgraphs, report: Report, store: Store, edge: ChangedEdge
) -> None:
    """Find the balls for which an edge may bring a tested node nearer, or take it farther."""
    one, other, most = graphs.finder.centre, graphs.finder.probe, graphs.finder.radius - 1
    balls.centre_on(one, store, edge.src)
    balls.centre_on(other, store, edge.dst)
    # Either the centre or its tested node is within half the radius of its end of the edge.
    from_src = _nearest_tested(sim, graphs, store, one, most // 2, edge.diff)
    from_dst = _nearest_tested(sim, graphs, store, other, most // 2, edge.diff)
    while one.radius < most - from_dst:
        balls.widen(one, sim, store)
    while other.radius < most - from_src:
        balls.widen(other, sim, store)
    _list_tested(sim, graphs, one, edge.diff, graphs.near_src)
    _list_tested(sim, graphs, other, edge.diff, graphs.near_dst)
    # Each pair is tested from its node nearer the edge, whose ball then serves for many pairs.
    for side in range(2):
        starts = graphs.near_dst if side else graphs.near_src
        others = graphs.near_src if side else graphs.near_dst
        for at in range(len(starts)):
            if 2 * starts[at].key <= most and sim.work <= sim.most_work:
                _retest(sim, graphs, report, store, starts[at], others, edge.diff)


@kernel
def plan_subgraphs(sim: Simulation, graphs: Subgraphs, report: Report, store: Store) -> bool:
    """List the balls that a step can affect. Return False if that passes `most_work`."""
    if (report.after - report.before) * _WORK_PER_CHANGE > sim.most_work:
        return False
    for at in range(len(sim.touched)):
        node = sim.touched[at]
        if sim.held[node] != sim.previous[node] and sim.work <= sim.most_work:
            _plan_match_change(sim, graphs, report, store, node)
    read_changes(sim, store, report.before, report.after)
    for at in range(len(sim.step.edges)):
        edge = sim.step.edges[at]
        if sim.work > sim.most_work:
            break
        if _alters_match_graph(sim, store, edge):
            _plan_match_change(sim, graphs, report, store, edge.src)
            _plan_match_change(sim, graphs, report, store, edge.dst)
        low, high = min(edge.src, edge.dst), max(edge.src, edge.dst)
        relied_on = graphs.finder.relied_on[low] >> (high & 63) & 1 != 0
        matters = relied_on if edge.diff < 0 else graphs.cut_short > 0 and graphs.finder.radius > 0
        if matters and not has_parallel_edge(sim, store, edge, sim.machine.any_edge):
            sim.view.stamp = report.before if edge.diff < 0 else report.after
            _plan_distance_change(sim, graphs, report, store, edge)
    return sim.work <= sim.most_work


@kernel
def _alters_match_graph(sim: Simulation, store: Store, edge: ChangedEdge) -> bool:
    """Whether an edge alters the match graph, by the pairs held before or after the step."""
    machine, src, dst = sim.machine, edge.src, edge.dst
    near, far = sim.held[src] | sim.previous[src], sim.held[dst] | sim.previous[dst]
    for number in range(machine.needs, machine.needs + machine.edge_routes):
        route = machine.routes[number]
        move = machine.moves[route.first_move]
        arcs = edge.fits >> move.test & near >> route.role & far >> route.goal & move.ways & FORWARD
        if arcs and not has_parallel_edge(sim, store, edge, move.test):
            return True
    return False
