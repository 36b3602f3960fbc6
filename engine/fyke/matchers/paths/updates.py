"""Walk the store's changes a step at a time, and report the pairs that each gains and loses.

A step can also alter what a row returns of an end. All the pairs with that end are then reported
as lost and gained, and netting sorts out the rest.
"""

from fyke.matchers.pairs import SECOND, hand_over
from fyke.matchers.paths import marks
from fyke.matchers.paths.marks import LOST, level_of
from fyke.matchers.paths.repair import repair
from fyke.matchers.paths.rules import add_pair, pair_of
from fyke.matchers.paths.state import Paths
from fyke.matchers.paths.sweeps import add_origin, expand, is_spent, restart
from fyke.matchers.stepwise import (
    NEEDS_INDEX,
    NEEDS_RECOMPUTING,
    PAUSED,
    REPAIR,
    WORK_PER_NODE,
    mean_degree,
    next_step,
)
from fyke.native import Vec, entry, kernel
from fyke.store import adjacency
from fyke.store.model import Store
from fyke.views.matches import Matches
from fyke.views.steps import altered_in_step, read_step


@kernel
def _is_altered(paths: Paths, store: Store, node: int, side: int) -> bool:
    return altered_in_step(paths.route.view, store, paths.progress.step, node) >> side & 1 != 0


@kernel
def has_altered_end(paths: Paths, store: Store, pair: int) -> bool:
    if not paths.rules.reads_nodes:
        return False
    return _is_altered(paths, store, pair >> 32, 0) or _is_altered(paths, store, pair & SECOND, 1)


@kernel
def _list_altered(paths: Paths, store: Store, stamp: int, pairs: Vec[int]) -> None:
    """List the pairs that have an altered end. The marks must be those of this stamp."""
    route, sweep, side, lists = paths.route, paths.sweep, paths.side, paths.marks.lists
    route.view.stamp, nodes = stamp, paths.progress.step.nodes
    for index in range(len(nodes) if paths.rules.reads_nodes else 0):
        node = nodes[index].node
        if _is_altered(paths, store, node, side) and level_of(paths.marks, node, node, side) != 0:
            restart(sweep, route, store, side)
            add_origin(sweep, route, node)
            while not is_spent(sweep):
                if sweep.queue[sweep.head].state == 1 - side:
                    add_pair(paths.rules, side, node, sweep.queue[sweep.head].node, pairs)
                expand(sweep, route, store)
        if _is_altered(paths, store, node, 1 - side):
            at = marks.first_at(paths.marks, node)
            while lists.entries[at].group != adjacency.END:
                origin, state = lists.entries[at].group, lists.entries[at].node
                if state == 1 - side and not _is_altered(paths, store, origin, side):
                    add_pair(paths.rules, side, origin, node, pairs)
                at = adjacency.onward(lists, at + 1)
    route.view.stamp = paths.progress.step.after


@kernel
def _count_ends(paths: Paths) -> None:
    nodes, side = paths.progress.step.nodes, paths.side
    for at in range(len(nodes)):
        paths.origins += (nodes[at].new >> side & 1) - (nodes[at].old >> side & 1)
        paths.goals += (nodes[at].new >> 1 - side & 1) - (nodes[at].old >> 1 - side & 1)


@kernel
def _toggle(paths: Paths, store: Store, pair: int, reported: Vec[int]) -> None:
    paths.toggled.push(pair)
    if not has_altered_end(paths, store, pair):
        reported.push(pair)


@kernel
def _finish(paths: Paths, store: Store) -> None:
    """Drop the marks that are still lost, and fill the outbox."""
    outbox = paths.outbox
    for at in range(len(paths.lost)):
        mark = paths.lost[at]
        if level_of(paths.marks, mark.origin, mark.node, mark.state) == LOST:
            marks.remove(paths.marks, mark)
            pair = pair_of(paths.rules, paths.side, mark.origin, mark.node)
            if pair != 0 and mark.state == 1 - paths.side:
                _toggle(paths, store, pair, outbox.lost)
    while len(paths.gained) > 0:
        _toggle(paths, store, paths.gained.pop(), outbox.gained)
    _list_altered(paths, store, paths.progress.step.after, outbox.gained)
    adjacency.pack(paths.marks.lists)
    paths.reach = paths.marks.count


@entry
def advance_paths(paths: Paths, store: Store, stop: int, matches: Matches) -> int:
    progress, step, view = paths.progress, paths.progress.step, paths.route.view
    while hand_over(paths.outbox, step.before, step.after, matches):
        cost = len(store.nodes) + paths.reach * (WORK_PER_NODE + mean_degree(store)) // 2
        outcome = next_step(progress, view, store, stop, cost, matches)
        if outcome != REPAIR:
            return outcome
        if not paths.indexed:
            return NEEDS_INDEX
        read_step(view, store, step)
        _count_ends(paths)
        if paths.origins + 1 > paths.most_imbalance * (paths.goals + 1):
            return NEEDS_RECOMPUTING
        _list_altered(paths, store, step.before, paths.outbox.lost)
        if not repair(paths, store):
            paths.outbox.lost.clear()
            return NEEDS_RECOMPUTING
        _finish(paths, store)
        matches.work_left -= progress.work
    return PAUSED
