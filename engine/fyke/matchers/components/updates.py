"""Repair or recompute the components at each step, and report the nodes that change component."""

from fyke.matchers import stepwise
from fyke.matchers.components import tarjan
from fyke.matchers.components.merging import take_insertions
from fyke.matchers.components.state import Components, make_room, resize, tree_of
from fyke.matchers.components.tarjan import Tarjan
from fyke.matchers.components.trees import attach, build_trees, grow, has_trees, take_deletions
from fyke.matchers.detours import defer, forget_cycles, wants_cycles
from fyke.matchers.pairs import flush
from fyke.native import Struct, entry, kernel, struct
from fyke.store.model import ABSENT, Store, node_at
from fyke.views.matches import Matches
from fyke.views.steps import read_step

# Building trees takes as long as recomputing and pays only over many steps, so a large step skips
# it.
_MOST_LOAD_FOR_TREES = 0.1


@kernel
def _root_in_row(state: Components, store: Store, node: int) -> int:
    size = state.members[state.roots[node]].size
    if size < state.least_size:
        return 0
    is_there = size > 1 or node_at(store, node, state.view.stamp).presence != ABSENT
    return state.roots[node] if is_there else 0


@kernel
def report_node(state: Components, store: Store, node: int) -> None:
    old, new = state.row_roots[node], _root_in_row(state, store, node)
    if old != new:
        state.row_roots[node] = new
        if old != 0:
            state.buffer.lost.push(node << 32 | old)
        if new != 0:
            state.buffer.gained.push(node << 32 | new)


@kernel
def _report(state: Components, store: Store) -> None:
    while len(state.resized) > 0:
        root = node = state.resized.pop()
        if state.roots[root] == root and state.row_roots[root] != _root_in_row(state, store, root):
            for _ in range(state.members[root].size):
                report_node(state, store, node)
                node = state.members[node].next
    while len(state.moved) > 0:
        report_node(state, store, state.moved.pop())
    for at in range(len(state.progress.step.nodes)):
        report_node(state, store, state.progress.step.nodes[at].node)


@kernel
def _build_trees_for_deletions(state: Components, store: Store) -> bool:
    """Give trees to the components that lose an edge. Return False if recomputing is cheaper."""
    step, progress, work = state.progress.step, state.progress, state.progress.work
    state.view.stamp = step.before
    for at in range(len(step.edges)):
        edge = step.edges[at]
        root = state.roots[edge.src]
        is_inside = edge.diff < 0 and edge.src != edge.dst and state.roots[edge.dst] == root
        if is_inside and edge.fits != 0 and not has_trees(state, root):
            is_large = state.members[root].size * stepwise.WORK_PER_NODE > progress.least_work
            if is_large and progress.load > _MOST_LOAD_FOR_TREES:
                return False
            build_trees(state, store, root)
    state.view.stamp, progress.work = step.after, work
    return True


@entry
def advance_components(
    state: Components, search: Tarjan, store: Store, stop: int, matches: Matches
) -> int:
    progress, step = state.progress, state.progress.step
    while flush(state.buffer, step.before, step.after, matches):
        cost = stepwise.WORK_PER_NODE * len(store.nodes) + 2 * state.edge_count
        outcome = stepwise.next_step(progress, state.view, store, stop, cost, matches)
        if outcome != stepwise.REPAIR:
            return outcome
        make_room(state, store)
        read_step(state.view, store, step)
        if wants_cycles(state.detours, state.waste, state.view, store, step):
            return stepwise.NEEDS_INDEX
        for at in range(len(step.edges)):
            state.edge_count += step.edges[at].diff
        work = state.view.work
        defer(state.detours, state.waste, state.view, store, step)
        is_repaired = (
            _build_trees_for_deletions(state, store)
            and take_deletions(state, search, store)
            and take_insertions(state, store)
        )
        # Building trees does not count toward abandoning the repair, but budgets must count it.
        matches.work_left -= max(progress.work, state.view.work - work)
        if not is_repaired:
            stepwise.note_cost(state.waste, progress.work + cost, 0)
            return stepwise.NEEDS_RECOMPUTING
        _report(state, store)
        stepwise.note_cost(
            state.waste, progress.work, len(state.buffer.lost) + len(state.buffer.gained)
        )
    return stepwise.PAUSED


@struct
class TreeBuild(Struct):
    way: int
    head: int


@entry
def find_components(search: Tarjan, state: Components, store: Store, matches: Matches) -> bool:
    """Continue the search. Return whether all components are found and their rows buffered."""
    if len(search.starts) == 0:
        tarjan.begin(search, len(store.nodes) - 1)
    work, state.progress.work = matches.work_left, 0
    matches.work_left = 0
    if not (tarjan.copy_edges(search, state, store, work) and tarjan.explore(search, work)):
        return False
    forget_cycles(state.detours)
    state.ranks.clear()
    state.moved.clear()
    state.resized.clear()
    for way in range(2):
        tree_of(state, way).parents.clear()
        tree_of(state, way).order.clear()
    resize(state, search.count + 1)
    tarjan.install(search, state, store, 0)
    state.edge_count = len(search.targets)
    for node in range(1, len(state.roots)):
        report_node(state, store, node)
    return True


@entry
def build_all_trees(build: TreeBuild, state: Components, store: Store, matches: Matches) -> bool:
    """Continue building every component's trees, and return whether they are complete."""
    make_room(state, store)
    while build.way < 2:
        if build.head == 0:
            state.queue.clear()
            for node in range(1, len(state.roots)):
                if state.roots[node] == node and state.members[node].size > 1:
                    attach(state, build.way, node, node)
        while build.head < len(state.queue) and (matches.work_left > 0 or build.head == 0):
            work = state.view.work
            build.head = grow(state, store, build.way, build.head, 1)
            matches.work_left -= state.view.work - work
        if build.head < len(state.queue):
            return False
        build.way, build.head = build.way + 1, 0
    state.queue.free()
    return True
