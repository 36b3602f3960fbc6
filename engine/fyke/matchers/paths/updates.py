"""Walk the store's changes a step at a time, and report the pairs that each gains and loses.

A step goes through phases, each of which can pause. If it alters a returned property of a node, all
pairs with that end are reported as lost and gained, and consolidation cancels the equal rows.
A join's look-up is repaired like a step that changes only whether one node passes its end's test.
"""

from fyke.matchers import stepwise
from fyke.matchers.detours import defer, wants_cycles
from fyke.matchers.pairs import SECOND, flush
from fyke.matchers.paths import marks
from fyke.matchers.paths.marks import Offer
from fyke.matchers.paths.repair import WORK_PER_LOOK_UP, Paths, list_offers, rederive, spread
from fyke.matchers.paths.route import add_pair, pair_of
from fyke.matchers.paths.sweeps import add_origin, expand, is_exhausted, restart
from fyke.native import Vec, entry, kernel
from fyke.native.machine import INT_MAX
from fyke.store import adjacency
from fyke.store.model import Store
from fyke.views.look_ups import apply_look_up
from fyke.views.matches import Matches, next_look_up
from fyke.views.steps import altered_in_step, read_step
from fyke.views.view import node_fits

# The phases of a step, in order. From `_REPORTING` on, the repair can no longer be abandoned.
_BETWEEN_STEPS, _OLD_ROWS, _LISTING, _GAINING, _LOSING, _REDERIVING, _REGAINING = range(7)
_REPORTING, _NEW_ROWS, _FINISHED = range(7, 10)


@kernel
def _is_altered(paths: Paths, store: Store, node: int, side: int) -> bool:
    return altered_in_step(paths.route.view, store, paths.progress.step, node) >> side & 1 != 0


@kernel
def has_altered_end(paths: Paths, store: Store, pair: int) -> bool:
    if not paths.rules.reads_nodes:
        return False
    return _is_altered(paths, store, pair >> 32, 0) or _is_altered(paths, store, pair & SECOND, 1)


@kernel
def _list_origins(paths: Paths, store: Store, node: int, pairs: Vec[int]) -> int:
    """List the pairs that end at a node, if their origin is not altered. Return the work done."""
    side, lists, work = paths.side, paths.marks.lists, 0
    run, at = marks.first_at(paths.marks, node)
    while adjacency.is_entry(run, at):
        origin, state, _ = adjacency.read(lists, run, at)
        if state == 1 - side and not _is_altered(paths, store, origin, side):
            add_pair(paths.rules, side, origin, node, pairs)
        (run, at), work = adjacency.onward(lists, run, at), work + 1
    return work


@kernel
def _list_altered(paths: Paths, store: Store, pairs: Vec[int], matches: Matches) -> bool:
    """List more of the pairs that have an altered end. The marks must be of the view's stamp."""
    route, sweep, side, nodes = paths.route, paths.sweep, paths.side, paths.progress.step.nodes
    while paths.rules.reads_nodes and (paths.cursor < len(nodes) or not is_exhausted(sweep)):
        if matches.work_left <= 0:
            return False
        if not is_exhausted(sweep):
            if sweep.queue[sweep.head].state == 1 - side:
                origin, node = sweep.queue[0].node, sweep.queue[sweep.head].node
                add_pair(paths.rules, side, origin, node, pairs)
            matches.work_left -= expand(sweep, route, store)
            continue
        node = nodes[paths.cursor].node
        paths.cursor += 1
        matches.work_left -= 1
        if _is_altered(paths, store, node, side) and marks.find(paths.marks, node, node, side):
            restart(sweep, route, store, side)
            add_origin(sweep, route, node)
        if _is_altered(paths, store, node, 1 - side):
            matches.work_left -= _list_origins(paths, store, node, pairs)
    return True


@kernel
def _count_ends(paths: Paths) -> None:
    nodes, side = paths.progress.step.nodes, paths.side
    for at in range(len(nodes)):
        paths.origins += (nodes[at].new >> side & 1) - (nodes[at].old >> side & 1)
        paths.goals += (nodes[at].new >> 1 - side & 1) - (nodes[at].old >> 1 - side & 1)


@kernel
def _toggle(paths: Paths, store: Store, place: Offer, reported: Vec[int]) -> None:
    pair = pair_of(paths.rules, paths.side, place.origin, place.node)
    if pair != 0 and place.state == 1 - paths.side:
        paths.toggled.push(pair)
        if not has_altered_end(paths, store, pair):
            reported.push(pair)


@kernel
def _report(paths: Paths, store: Store, matches: Matches) -> bool:
    """Drop more of the marks that are still lost, and buffer the pairs. Return whether done."""
    gained, lost = paths.gained, paths.lost
    while paths.cursor < len(gained) + len(lost):
        if matches.work_left <= 0:
            return False
        # New marks go first, so that one which the same step has lost again is never reported.
        is_new = paths.cursor < len(gained)
        listed, at = (gained, paths.cursor) if is_new else (lost, paths.cursor - len(gained))
        marks.prefetch_listed(paths.marks, listed, at)
        place = listed[at]
        number = marks.find(paths.marks, place.origin, place.node, place.state)
        is_gone = number != 0 and paths.marks.records[number].offers == 0
        if is_gone:
            marks.remove(paths.marks, place, number)
        if is_new != is_gone:
            _toggle(paths, store, place, paths.buffer.gained if is_new else paths.buffer.lost)
        paths.cursor += 1
        matches.work_left -= WORK_PER_LOOK_UP
    gained.clear()
    lost.clear()
    return True


@kernel
def _work_on_phase(paths: Paths, store: Store, matches: Matches) -> bool:
    """Work on the current phase, and return whether it is finished."""
    phase, step, buffer = paths.phase, paths.progress.step, paths.buffer
    paths.route.view.stamp = step.before if phase == _OLD_ROWS else step.after
    if phase in (_OLD_ROWS, _NEW_ROWS):
        pairs = buffer.lost if phase == _OLD_ROWS else buffer.gained
        return _list_altered(paths, store, pairs, matches)
    if phase == _LISTING:
        return list_offers(paths, matches)
    if phase == _REDERIVING:
        return rederive(paths, matches)
    if phase == _REPORTING:
        return _report(paths, store, matches)
    if phase == _LOSING and len(paths.withdrawn) > 0:
        paths.offers.extend(paths.withdrawn, 0, len(paths.withdrawn))
        paths.withdrawn.clear()
    return spread(paths, store, -1 if phase == _LOSING else 1, matches)


@kernel
def _must_give_up(paths: Paths) -> bool:
    is_too_large = paths.marks.count > paths.most_marks or paths.marks.highest > paths.most_level
    return paths.phase < _REPORTING and (is_too_large or stepwise.is_overspent(paths.progress))


@kernel
def _repair(paths: Paths, store: Store, matches: Matches) -> int:
    """Continue repairing the current step. Return `REPAIR` once it is finished."""
    progress = paths.progress
    while paths.phase != _FINISHED:
        left = allowed = matches.work_left
        if paths.phase < _REPORTING:
            allowed = matches.work_left = min(left, progress.most_work + 1 - progress.work)
        is_finished = _work_on_phase(paths, store, matches)
        work = allowed - matches.work_left
        progress.work, matches.work_left = progress.work + work, left - work
        if _must_give_up(paths):
            return stepwise.NEEDS_RECOMPUTING
        if not is_finished:
            return stepwise.PAUSED
        paths.phase, paths.cursor = paths.phase + 1, 0
    adjacency.pack(paths.marks.lists)
    paths.reach = paths.marks.count
    return stepwise.REPAIR


@kernel
def _cost_of_recomputing(paths: Paths, store: Store) -> int:
    return (
        len(store.nodes) + paths.reach * (stepwise.WORK_PER_NODE + stepwise.mean_degree(store)) // 2
    )


@kernel
def _count_and_judge(paths: Paths, matches: Matches) -> int:
    _count_ends(paths)
    if paths.origins + 1 > paths.most_imbalance * (paths.goals + 1):
        return stepwise.NEEDS_RECOMPUTING
    matches.work_left -= paths.progress.work
    return stepwise.REPAIR


@kernel
def _begin_look_up(paths: Paths, store: Store, matches: Matches) -> int:
    progress, view, look_up = paths.progress, paths.route.view, matches.look_ups[matches.looked_up]
    paths.is_adding_key, view.stamp = look_up.diff > 0, look_up.stamp
    if not paths.indexed:
        return stepwise.NEEDS_INDEX
    matches.looked_up += 1
    progress.step.edges.clear()
    progress.step.nodes.clear()
    changed = progress.step.nodes.add()
    changed.node, changed.old = look_up.key >> 32, node_fits(view, store, look_up.key >> 32)
    apply_look_up(view.program.demanded, look_up)
    changed.new = node_fits(view, store, changed.node)
    progress.is_repairing, progress.work, progress.most_work = False, 1, INT_MAX // 2
    return _count_and_judge(paths, matches)


@kernel
def _begin_step(paths: Paths, store: Store, stop: int, matches: Matches) -> int:
    progress, view, detours = paths.progress, paths.route.view, paths.route.detours
    cost, due, paths.is_adding_key = (
        _cost_of_recomputing(paths, store),
        next_look_up(matches),
        False,
    )
    outcome = stepwise.next_step(progress, view, store, min(stop, due), cost, matches)
    if outcome == stepwise.DONE and due <= stop:
        return _begin_look_up(paths, store, matches)
    if outcome != stepwise.REPAIR:
        return outcome
    paths.wants_order = stepwise.wants_order(paths.waste, cost)
    if paths.wants_order or not paths.indexed:
        return stepwise.NEEDS_INDEX
    read_step(view, store, progress.step)
    if wants_cycles(detours, paths.waste, view, store, progress.step):
        return stepwise.NEEDS_INDEX
    defer(detours, paths.waste, view, store, progress.step)
    return _count_and_judge(paths, matches)


@entry
def advance_paths(paths: Paths, store: Store, stop: int, matches: Matches) -> int:
    progress, step, buffer = paths.progress, paths.progress.step, paths.buffer
    while paths.phase != _BETWEEN_STEPS or flush(buffer, step.before, step.after, matches):
        if paths.phase == _BETWEEN_STEPS:
            outcome = _begin_step(paths, store, stop, matches)
            if outcome != stepwise.REPAIR:
                return outcome
            paths.phase = _OLD_ROWS
        outcome = _repair(paths, store, matches)
        if outcome == stepwise.PAUSED:
            return stepwise.PAUSED
        paths.phase = _BETWEEN_STEPS
        if outcome == stepwise.NEEDS_RECOMPUTING:
            buffer.lost.clear()
            paths.sweep.head = len(paths.sweep.queue)
            stepwise.note_cost(paths.waste, progress.work + _cost_of_recomputing(paths, store), 0)
            return stepwise.NEEDS_RECOMPUTING
        stepwise.note_cost(paths.waste, progress.work, len(buffer.lost) + len(buffer.gained))
    return stepwise.PAUSED
