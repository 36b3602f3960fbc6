"""Walk the store's changes a step at a time, and report how each alters the result.

The result is all or nothing: it has rows only while every role has a node. A step that would cost
more than starting afresh is handed back to Python, which runs the joins.
"""

from fyke.matchers.simulation import result_graph, strong
from fyke.matchers.simulation.affected import plan_subgraphs
from fyke.matchers.simulation.fixpoint import take_step
from fyke.matchers.simulation.report import (
    EDGES,
    PAIRS,
    SUBGRAPHS,
    Report,
    add_task,
    hand_over,
    open_row,
)
from fyke.matchers.simulation.result_graph import Sources
from fyke.matchers.simulation.state import NONE, Simulation, make_room, role_count
from fyke.matchers.simulation.strong import Subgraphs
from fyke.matchers.stepwise import DONE, NEEDS_INDEX, NEEDS_RECOMPUTING, PAUSED
from fyke.native import Struct, entry, heap, kernel, struct
from fyke.store.model import Store
from fyke.views.matches import IGNORE, Matches, must_pause
from fyke.views.steps import measure_step


@struct
class Standing(Struct):
    """A simulation, with what its rows need, and where it stands in the log."""

    sim: Simulation
    sources: Sources
    subgraphs: Subgraphs

    stamp: int
    step_end: int
    whole: bool
    reporting: bool
    joined: bool  # Python has just computed the current step's outcome from scratch.
    indexed: bool
    indexed_nodes: int  # How many nodes there were when the landmarks were chosen.

    most_changes: int  # A step with more is not even tried,
    most_work: int  # and one that takes more, beside so much for each change, is given up.
    work_per_change: int
    most_ball_work: int
    ball_work: int  # What looking at every ball last took.


@kernel
def _is_whole(sim: Simulation) -> bool:
    for role in range(role_count(sim)):
        if sim.held_counts[role] == 0:
            return False
    return True


@kernel
def _plan_everything(standing: Standing, report: Report) -> None:
    sim, machine = standing.sim, standing.sim.machine
    report.tasks.clear()
    for node in range(len(sim.held)):
        roles = sim.held[node] | sim.shown[node]
        if roles != 0 and report.kind == EDGES:
            for route in range(machine.needs, machine.needs + machine.edge_routes, 2):
                if roles >> machine.routes[route].role & 1:
                    add_task(report, route, node)
        elif roles != 0:
            add_task(report, NONE, node)


@kernel
def _list_touched(sim: Simulation, everything: bool) -> None:
    """Leave in `touched` each node whose roles have changed, once."""
    if everything:
        sim.touched.clear()
        for node in range(len(sim.held)):
            if sim.held[node] != sim.shown[node]:
                sim.touched.push(node)
        return
    sim.nearest_first.clear()
    while len(sim.touched) > 0:
        node = sim.touched.pop()
        if sim.held[node] != sim.shown[node]:
            heap.push(sim.nearest_first, node, 0)
    while len(sim.nearest_first) > 0:
        node, _ = heap.pop(sim.nearest_first)
        if len(sim.touched) == 0 or sim.touched[len(sim.touched) - 1] != node:
            sim.touched.push(node)


@kernel
def _open_report(standing: Standing, report: Report, store: Store, silent: bool) -> None:
    sim, afresh = standing.sim, standing.joined
    report.before, report.after = standing.stamp, standing.step_end
    report.was_whole, report.is_whole = standing.whole, _is_whole(sim)
    _list_touched(sim, afresh)
    standing.reporting, standing.joined = True, False
    if report.kind == SUBGRAPHS:
        strong.make_room(standing.subgraphs, len(sim.held))
        sim.work, sim.most_work = 0, standing.most_ball_work
        if afresh or not plan_subgraphs(sim, standing.subgraphs, report, store):
            _plan_everything(standing, report)
            standing.ball_work = 0
    elif silent or not (report.was_whole or report.is_whole):
        return
    elif report.was_whole != report.is_whole or (afresh and report.kind == EDGES):
        _plan_everything(standing, report)
    elif report.kind == EDGES:
        result_graph.plan_edges(sim, standing.sources, report, store)
    else:
        for at in range(len(sim.touched)):
            add_task(report, NONE, sim.touched[at])


@kernel
def _report_pairs(sim: Simulation, report: Report, node: int) -> None:
    old, new = sim.shown[node] * report.was_whole, sim.held[node] * report.is_whole
    for column in range(len(report.columns)):
        role = report.columns[column]
        if (old ^ new) >> role & 1:
            open_row(report, 1 if new >> role & 1 else -1, 2)
            report.outbox.push(column)
            report.outbox.push(node)


@kernel
def _work_off(standing: Standing, report: Report, store: Store, matches: Matches) -> bool:
    """Do the report's tasks, and say whether they are all done and handed over."""
    sim, graphs = standing.sim, standing.subgraphs
    while hand_over(report, matches):
        if report.tasks_done == len(report.tasks):
            if len(graphs.retired) == 0:
                return True
            strong.retire_one(graphs, report, store)
            continue
        if must_pause(matches):
            break
        task = report.tasks[report.tasks_done]
        report.tasks_done += 1
        sim.work = 1
        if report.kind == PAIRS:
            _report_pairs(sim, report, task.node)
        elif report.kind == EDGES:
            result_graph.report_edges(sim, standing.sources, report, store, task.route, task.node)
        elif report.listing:
            strong.add_subgraph_row(graphs, report, store, task.node, 0)
        else:
            strong.report_ball(sim, graphs, report, store, task.node)
            standing.ball_work += sim.work if task.route == NONE else 0
        matches.work_left -= sim.work
    return False


@kernel
def _close_report(standing: Standing, report: Report) -> None:
    sim, searched = standing.sim, standing.sources.searched
    while len(sim.touched) > 0:
        node = sim.touched.pop()
        sim.shown[node] = sim.held[node]
    while len(report.tasks) > 0:
        node = report.tasks.pop().node
        if node < len(searched):
            searched[node] = 0
    report.tasks_done = 0
    standing.stamp, standing.whole, standing.reporting = report.after, report.is_whole, False


@entry
def advance_simulation(
    standing: Standing, report: Report, store: Store, stop: int, matches: Matches
) -> int:
    sim = standing.sim
    make_room(sim, store)
    while True:
        if standing.joined:
            _open_report(standing, report, store, matches.wanted == IGNORE)
        if standing.reporting:
            if not _work_off(standing, report, store, matches):
                return PAUSED
            _close_report(standing, report)
        if standing.stamp == stop:
            return DONE
        if must_pause(matches):
            return PAUSED
        standing.step_end, changes = measure_step(sim.view, store, standing.stamp, stop)
        if changes == 0:
            standing.stamp = standing.step_end
            continue
        if changes > standing.most_changes:
            return NEEDS_RECOMPUTING
        outgrown = len(sim.landmarks) > 0 and len(sim.held) > 2 * standing.indexed_nodes
        if outgrown or not standing.indexed:
            return NEEDS_INDEX
        sim.work, sim.most_work = 0, standing.most_work + changes * standing.work_per_change
        if not take_step(sim, store, standing.stamp, standing.step_end):
            return NEEDS_RECOMPUTING
        matches.work_left -= 1 + sim.work
        _open_report(standing, report, store, matches.wanted == IGNORE)


@entry
def list_simulation(standing: Standing, report: Report, store: Store, matches: Matches) -> bool:
    """List more rows, as of `report.after`, and say whether that is all."""
    if not report.listing:
        report.listing, report.is_whole = True, standing.whole
        distinct = standing.subgraphs.distinct.strings
        for number in range(len(distinct)):
            if distinct[number].references != 0:
                add_task(report, NONE, number)
        if report.kind != SUBGRAPHS and standing.whole:
            _plan_everything(standing, report)
    return _work_off(standing, report, store, matches)
