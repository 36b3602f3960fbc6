"""Walk the store's changes a step at a time, and report how each alters the result.

The result is all or nothing: it is whole, and has rows, only while every role has a node. A step
that would cost more than recomputing is handed back to Python, which runs the joins.
"""

from fyke.matchers.detours import defer, wants_cycles
from fyke.matchers.simulation import result_graph, strong
from fyke.matchers.simulation.affected import plan_subgraphs
from fyke.matchers.simulation.fixpoint import begin_step, go_on
from fyke.matchers.simulation.reduction import read_changes
from fyke.matchers.simulation.report import (
    EDGES,
    PAIRS,
    SUBGRAPHS,
    Report,
    add_task,
    flush,
    open_row,
)
from fyke.matchers.simulation.result_graph import Sources
from fyke.matchers.simulation.state import NONE, Simulation, make_room, role_count
from fyke.matchers.simulation.strong import Subgraphs
from fyke.matchers.stepwise import (
    DONE,
    NEEDS_INDEX,
    NEEDS_RECOMPUTING,
    PAUSED,
    REPAIR,
    Waste,
    note_cost,
    wants_order,
)
from fyke.native import Byte, Int32, Struct, Vec, entry, heap, kernel, struct
from fyke.store.model import Store
from fyke.views.matches import IGNORE, Matches, must_pause
from fyke.views.steps import measure_step

_SCANS_PER_SORT = 64  # How many nodes can be scanned in the time that sorting takes for one.


@struct
class SimulationQuery(Struct):
    """A simulation, with the state that its rows need and its position in the log."""

    sim: Simulation
    sources: Sources
    subgraphs: Subgraphs
    # `holders` lists the nodes that hold one of these roles, and some that did. Subgraphs need
    # none.
    roles_with_rows: int
    holders: Vec[Int32]
    is_holder: Vec[Byte]

    stamp: int
    step_end: int
    whole: bool
    repairing: bool
    reporting: bool
    joined: bool  # Python has just computed the current step's outcome from scratch.
    indexed: bool
    wants_order: bool
    waste: Waste
    indexed_nodes: int  # How many nodes there were when the landmarks were chosen.

    most_changes: int  # A step with more changes is recomputed without trying a repair.
    most_work: int  # A repair is abandoned past this work, plus `work_per_change` for each change.
    work_per_change: int
    step_budget: int  # That sum, for the current step.
    most_level: int
    join_work: int  # About the work that recomputing would take.
    most_ball_work: int
    ball_work: int  # The work that examining every ball last took.


@kernel
def _is_whole(sim: Simulation) -> bool:
    for role in range(role_count(sim)):
        if sim.held_counts[role] == 0:
            return False
    return True


@kernel
def _plan_node(sim: Simulation, report: Report, node: int) -> None:
    roles, machine = sim.held[node] | sim.previous[node], sim.machine
    if roles != 0 and report.kind == EDGES:
        for route in range(machine.needs, machine.needs + machine.edge_routes, 2):
            if roles >> machine.routes[route].role & 1:
                add_task(report, route, node)
    elif roles != 0:
        add_task(report, NONE, node)


@kernel
def _plan_everything(query: SimulationQuery, report: Report) -> None:
    sim = query.sim
    report.tasks.clear()
    for node in range(len(sim.held)):
        _plan_node(sim, report, node)
    sim.work += len(sim.held) // 4


@kernel
def _note_holders(query: SimulationQuery) -> None:
    sim = query.sim
    query.is_holder.resize(len(sim.held))
    for at in range(len(sim.touched)):
        node = sim.touched[at]
        if sim.held[node] & query.roles_with_rows and not query.is_holder[node]:
            query.is_holder[node] = 1
            query.holders.push(node)


@kernel
def _plan_holders(query: SimulationQuery, report: Report) -> None:
    """Like `_plan_everything`, but linear in the rows and not in the graph."""
    sim, holders, kept = query.sim, query.holders, 0
    for at in range(len(holders)):
        node = holders[at]
        if (sim.held[node] | sim.previous[node]) & query.roles_with_rows:
            _plan_node(sim, report, node)
            holders[kept] = node
            kept += 1
        else:
            query.is_holder[node] = 0
    sim.work += len(holders)
    holders.resize(kept)


@kernel
def _list_touched(sim: Simulation, everything: bool) -> None:
    """Leave in `touched` each node whose roles have changed, once."""
    if everything or len(sim.touched) > len(sim.held) // _SCANS_PER_SORT:
        sim.touched.clear()
        for node in range(len(sim.held)):
            if sim.held[node] != sim.previous[node]:
                sim.touched.push(node)
        return
    sim.nearest_first.clear()
    while len(sim.touched) > 0:
        node = sim.touched.pop()
        if sim.held[node] != sim.previous[node]:
            heap.push(sim.nearest_first, node, 0)
    while len(sim.nearest_first) > 0:
        node, _ = heap.pop(sim.nearest_first)
        if len(sim.touched) == 0 or sim.touched[len(sim.touched) - 1] != node:
            sim.touched.push(node)


@kernel
def _plan_report(query: SimulationQuery, report: Report, store: Store, silent: bool) -> None:
    sim, afresh = query.sim, query.joined
    report.before, report.after = query.stamp, query.step_end
    report.was_whole, report.is_whole = query.whole, _is_whole(sim)
    _list_touched(sim, afresh)
    _note_holders(query)
    query.reporting, query.joined = True, False
    if report.kind == SUBGRAPHS:
        strong.make_room(query.subgraphs, len(sim.held))
        sim.most_work = query.most_ball_work
        if afresh or not plan_subgraphs(sim, query.subgraphs, report, store):
            _plan_everything(query, report)
            query.ball_work = 0
    elif silent or not (report.was_whole or report.is_whole):
        return
    elif report.was_whole != report.is_whole or (afresh and report.kind == EDGES):
        _plan_holders(query, report)
    elif report.kind == EDGES:
        result_graph.plan_edges(sim, query.sources, report, store)
    else:
        for at in range(len(sim.touched)):
            add_task(report, NONE, sim.touched[at])


@kernel
def _open_report(query: SimulationQuery, report: Report, store: Store, matches: Matches) -> None:
    query.sim.work = 1
    _plan_report(query, report, store, matches.wanted == IGNORE)
    matches.work_left -= query.sim.work


@kernel
def _report_pairs(sim: Simulation, report: Report, node: int) -> None:
    old, new = sim.previous[node] * report.was_whole, sim.held[node] * report.is_whole
    for column in range(len(report.columns)):
        role = report.columns[column]
        if (old ^ new) >> role & 1:
            open_row(report, 1 if new >> role & 1 else -1, 2)
            report.buffer.push(column)
            report.buffer.push(node)


@kernel
def _run_tasks(query: SimulationQuery, report: Report, store: Store, matches: Matches) -> bool:
    """Do the report's tasks, and return whether all are done and their matches flushed."""
    sim, graphs = query.sim, query.subgraphs
    while flush(report, matches):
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
            result_graph.report_edges(sim, query.sources, report, store, task.route, task.node)
        elif report.listing:
            strong.add_subgraph_row(graphs, report, store, task.node, 0)
        else:
            strong.report_ball(sim, graphs, report, store, task.node)
            query.ball_work += sim.work if task.route == NONE else 0
        matches.work_left -= sim.work
    return False


@kernel
def _close_report(query: SimulationQuery, report: Report) -> None:
    sim, searched = query.sim, query.sources.searched
    while len(sim.touched) > 0:
        node = sim.touched.pop()
        sim.previous[node] = sim.held[node]
    while len(report.tasks) > 0:
        node = report.tasks.pop().node
        if node < len(searched):
            searched[node] = 0
    report.tasks_done = 0
    query.stamp, query.whole, query.reporting = report.after, report.is_whole, False


@kernel
def _begin_step(query: SimulationQuery, store: Store, changes: int) -> int:
    """Begin a repair and return `REPAIR`, or return the job that Python must do first."""
    sim = query.sim
    if changes > query.most_changes:
        return NEEDS_RECOMPUTING
    outgrown = len(sim.landmarks) > 0 and len(sim.held) > 2 * query.indexed_nodes
    query.indexed = query.indexed and not outgrown
    cost = max(query.join_work, len(sim.held))
    query.wants_order = sim.machine.has_unbounded and wants_order(query.waste, cost)
    if query.wants_order or not query.indexed:
        return NEEDS_INDEX
    sim.work = 0
    read_changes(sim, store, query.stamp, query.step_end)
    if wants_cycles(sim.detours, query.waste, sim.view, store, sim.step):
        return NEEDS_INDEX
    defer(sim.detours, query.waste, sim.view, store, sim.step)
    begin_step(sim)
    query.step_budget = query.most_work + changes * query.work_per_change
    return REPAIR


@kernel
def _repair(query: SimulationQuery, store: Store, matches: Matches) -> int:
    """Continue repairing the current step. Return `REPAIR` once it is finished."""
    sim, began = query.sim, query.sim.work
    sim.most_work = min(began + matches.work_left, query.step_budget + 1)
    is_finished = go_on(sim, store)
    matches.work_left -= sim.work - began
    if sim.highest > query.most_level or (not is_finished and sim.work > query.step_budget):
        note_cost(query.waste, sim.work + query.join_work, 0)
        return NEEDS_RECOMPUTING
    if is_finished:
        note_cost(query.waste, sim.work, len(sim.touched))
    return REPAIR if is_finished else PAUSED


@entry
def advance_simulation(
    query: SimulationQuery, report: Report, store: Store, stop: int, matches: Matches
) -> int:
    sim = query.sim
    make_room(sim, store)
    while True:
        if query.repairing:
            outcome = _repair(query, store, matches)
            query.repairing = outcome == PAUSED
            if outcome != REPAIR:
                return outcome
            _open_report(query, report, store, matches)
        if query.joined:
            _open_report(query, report, store, matches)
        if query.reporting:
            if not _run_tasks(query, report, store, matches):
                return PAUSED
            _close_report(query, report)
        if query.stamp == stop:
            return DONE
        if must_pause(matches):
            return PAUSED
        query.step_end, changes = measure_step(sim.view, store, query.stamp, stop)
        if changes == 0:
            query.stamp = query.step_end
            continue
        outcome = _begin_step(query, store, changes)
        if outcome != REPAIR:
            return outcome
        query.repairing, matches.work_left = True, matches.work_left - sim.work


@entry
def list_simulation(query: SimulationQuery, report: Report, store: Store, matches: Matches) -> bool:
    """List more rows, as of `report.after`, and return whether that is all."""
    if not report.listing:
        report.listing, report.is_whole = True, query.whole
        distinct = query.subgraphs.distinct.strings
        for number in range(len(distinct)):
            if distinct[number].references != 0:
                add_task(report, NONE, number)
        if report.kind != SUBGRAPHS and query.whole:
            _plan_everything(query, report)
    return _run_tasks(query, report, store, matches)
