"""Report the edges of the result graph: the held pairs of nodes that a pattern edge's path joins.

The result graph can be quadratic in the graph, so it is not stored. Each source that a step affects
is searched from as of the stamps before and after the step. Each goal that came or went is searched
backward from, to find its other sources.
Cost: those searches.
Paper: Incremental, section 4.
"""

from fyke.matchers.simulation import walks
from fyke.matchers.simulation.reduction import read_changes
from fyke.matchers.simulation.report import Report, add_task, open_row
from fyke.matchers.simulation.state import Route, Simulation
from fyke.native import Byte, Int32, Struct, Vec, kernel, struct
from fyke.store.model import Store


@struct
class Sources(Struct):
    # By node, the pattern edges for which the node has a task as a source. Zero between steps.
    searched: Vec[int]
    old_goals: Vec[Int32]
    was_goal: Vec[Byte]


@kernel
def _add_source(sim: Simulation, sources: Sources, report: Report, route: int, node: int) -> None:
    edge = (route - sim.machine.needs) // 2
    holds = (sim.held[node] | sim.previous[node]) >> sim.machine.routes[route].role & 1
    if holds and sources.searched[node] >> edge & 1 == 0:
        sources.searched[node] |= 1 << edge
        add_task(report, route, node)


@kernel
def plan_edges(sim: Simulation, sources: Sources, report: Report, store: Store) -> None:
    """List a step's tasks. A source's task has an edge's route, and a goal's has its reverse."""
    machine = sim.machine
    sources.searched.resize(len(sim.held))
    read_changes(sim, store, report.before, report.after)
    for number in range(machine.needs, machine.needs + machine.edge_routes, 2):
        route = machine.routes[number]
        for diff in range(-1, 2, 2):
            sim.view.stamp = report.before if diff < 0 else report.after
            walks.begin(sim, False)
            walks.cross_changes(sim, store, route, diff)
            for at in range(walks.finish(sim, store)):
                _add_source(sim, sources, report, number, sim.reached[at])
        for at in range(len(sim.touched)):
            node = sim.touched[at]
            flipped = sim.held[node] ^ sim.previous[node]
            if flipped >> route.role & 1:
                _add_source(sim, sources, report, number, node)
            if flipped >> route.goal & 1:
                add_task(report, number + 1, node)


@kernel
def _add_rows(report: Report, route: int, src: int, dst: int, diff: int) -> None:
    for edge in range(len(report.columns)):
        if report.columns[edge] == route:
            open_row(report, diff, 3)
            report.buffer.push(edge)
            report.buffer.push(src)
            report.buffer.push(dst)


@kernel
def _search_back(sim: Simulation, store: Store, route: Route, node: int, stamp: int) -> int:
    sim.view.stamp = stamp
    walks.begin(sim, False)
    walks.arrive_at(sim, store, route, node)
    return walks.finish(sim, store)


@kernel
def _report_source(
    sim: Simulation, sources: Sources, report: Report, store: Store, number: int, node: int
) -> None:
    route, back = sim.machine.routes[number], sim.machine.routes[number + 1]
    was_goal = sources.was_goal
    was_goal.resize(len(sim.held))
    if report.was_whole and sim.previous[node] >> route.role & 1:
        for at in range(_search_back(sim, store, back, node, report.before)):
            if sim.previous[sim.reached[at]] >> route.goal & 1:
                sources.old_goals.push(sim.reached[at])
                was_goal[sim.reached[at]] = 1
    if report.is_whole and sim.held[node] >> route.role & 1:
        for at in range(_search_back(sim, store, back, node, report.after)):
            goal = sim.reached[at]
            if sim.held[goal] >> route.goal & 1:
                if was_goal[goal] == 0:
                    _add_rows(report, number, node, goal, 1)
                was_goal[goal] = 0
    while len(sources.old_goals) > 0:
        goal = sources.old_goals.pop()
        if was_goal[goal] != 0:
            _add_rows(report, number, node, goal, -1)
        was_goal[goal] = 0


@kernel
def report_edges(
    sim: Simulation, sources: Sources, report: Report, store: Store, number: int, node: int
) -> None:
    edge, is_back = divmod(number - sim.machine.needs, 2)
    if not is_back:
        _report_source(sim, sources, report, store, number, node)
        return
    # The sources that have no task of their own reach the same nodes before and after.
    route = sim.machine.routes[number - 1]
    diff = 1 if sim.held[node] >> route.goal & 1 else -1
    for at in range(_search_back(sim, store, route, node, report.after)):
        source = sim.reached[at]
        if sim.held[source] >> route.role & 1 and sources.searched[source] >> edge & 1 == 0:
            _add_rows(report, number - 1, source, node, diff)
