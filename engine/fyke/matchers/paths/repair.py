"""Bring the marks up to date with a step's insertions and deletions together.

Invariant: a mark's level is one more than its place's distance from its origin. A mark is therefore
supported by one of a lower level, and a cycle cannot keep itself alive.
First the marks whose support is gone are found, lowest first. Those, and the far ends of new edges,
then take the best level on offer, and pass it on, lowest first, so that each is settled once.
Cost: the marks at the ends of the changed edges, and the edges round the marks that change.
Paper: IncRPQ, in Doable, section 5.2, Figure 5.

    pmark(u)[s].dist  level      aff  lost      q  queue
"""

from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.pairs import SECOND
from fyke.matchers.paths import marks
from fyke.matchers.paths.marks import LOST, level_of, note
from fyke.matchers.paths.route import NO_TEST, moves_of, take, take_first
from fyke.matchers.paths.rules import add_pair
from fyke.matchers.paths.state import Paths
from fyke.matchers.stepwise import WORK_PER_NODE, is_overspent
from fyke.native import heap, kernel
from fyke.store.adjacency import END, onward
from fyke.store.model import Store
from fyke.views.links import FEW, STAYS

_WORK_PER_LOOK_UP = 4  # It misses the cache, where a sweep tests one bit.
_AHEAD = 4  # Nodes.


@kernel
def _enqueue(paths: Paths, origin: int, node: int, state: int, level: int) -> None:
    heap.push(paths.queue, level << 32 | state, node << 32 | origin)


@kernel
def _dequeue(paths: Paths) -> tuple[int, int, int, int]:
    """The lowest mark in the queue, as origin, node, state and level. Its copies go with it."""
    queue = paths.queue
    key, item = heap.pop(queue)
    while len(queue) > 0 and queue[0].key == key and queue[0].item == item:
        heap.pop(queue)
    return item & SECOND, item >> 32, key & SECOND, key >> 32


@kernel
def _cross(paths: Paths, near: int, far: int, ways: int, tests: int) -> None:
    """List what the marks at a node offer to another, by moves of these ways and tests."""
    route, lists = paths.route, paths.marks.lists
    at = marks.first_at(paths.marks, near)
    while lists.entries[at].group != END:
        mark = lists.entries[at]
        first, stop = moves_of(route, mark.node, paths.side)
        paths.progress.work += 1
        for number in range(first, stop if mark.edge != LOST else first):
            move = route.moves[number]
            fits = move.ways & ways != 0 if ways != STAYS else move.ways == STAYS
            if fits and move.test != NO_TEST and tests >> move.test & 1:
                note(paths.crossings, mark.group, far, move.to, mark.edge + 1)
        at = onward(lists, at + 1)


@kernel
def _list_crossings(paths: Paths, diff: int) -> bool:
    """List the levels that the step's changes offer (1), or offer no more (-1)."""
    edges, nodes = paths.progress.step.edges, paths.progress.step.nodes
    paths.crossings.clear()
    for at in range(len(edges)):
        last = len(edges) - 1
        far, near = edges[min(at + 3 * _AHEAD, last)], edges[min(at + 2 * _AHEAD, last)]
        next_up, edge = edges[min(at + _AHEAD, last)], edges[at]
        marks.prefetch(paths.marks, far.src, near.src, next_up.src)
        marks.prefetch(paths.marks, far.dst, near.dst, next_up.dst)
        if edge.diff == diff:
            _cross(paths, edge.src, edge.dst, FORWARD, edge.fits)
            _cross(paths, edge.dst, edge.src, BACKWARD, edge.fits)
            if is_overspent(paths.progress):
                return False
    for at in range(len(nodes)):
        node, old, new = nodes[at].node, nodes[at].old, nodes[at].new
        tests = new & ~old if diff > 0 else old & ~new
        if tests != 0:
            _cross(paths, node, node, STAYS, tests)
        if tests >> paths.side & 1:
            note(paths.crossings, node, node, paths.side, 1)
    paths.progress.work += _WORK_PER_LOOK_UP * len(paths.crossings)
    return True


@kernel
def _prefetch_crossings(paths: Paths, at: int) -> None:
    listed, last = paths.crossings, len(paths.crossings) - 1
    far, near = listed[min(at + 3 * _AHEAD, last)].node, listed[min(at + 2 * _AHEAD, last)].node
    marks.prefetch(paths.marks, far, near, listed[min(at + _AHEAD, last)].node)


@kernel
def _linked_level(paths: Paths, origin: int, at: int, state: int) -> int:
    """The level at the far end of one of the route's links."""
    links, last = paths.route.links, len(paths.route.links) - 1
    far, near = links[min(at + 3 * _AHEAD, last)].node, links[min(at + 2 * _AHEAD, last)].node
    marks.prefetch(paths.marks, far, near, links[min(at + _AHEAD, last)].node)
    paths.progress.work += _WORK_PER_LOOK_UP
    return level_of(paths.marks, origin, links[at].node, state)


@kernel
def _best_offer(paths: Paths, store: Store, origin: int, node: int, state: int, enough: int) -> int:
    """The lowest level that a predecessor offers, or the first that is low enough."""
    route, best = paths.route, LOST
    first, stop = moves_of(route, state, 1 - paths.side)
    for number in range(first, stop):
        paths.progress.work += WORK_PER_NODE
        at, most = 0, 0
        while at == most:
            most = FEW * max(most, 1)
            count = take_first(route, store, route.moves[number], node, most)
            while at < count:
                level, at = _linked_level(paths, origin, at, route.moves[number].to), at + 1
                best = level + 1 if 0 < level < best - 1 else best
                if best <= enough:
                    return best
    return best


@kernel
def _find_lost(paths: Paths, store: Store) -> None:
    route = paths.route
    for at in range(len(paths.crossings)):
        _prefetch_crossings(paths, at)
        mark = paths.crossings[at]
        if level_of(paths.marks, mark.origin, mark.node, mark.state) == mark.level:
            _enqueue(paths, mark.origin, mark.node, mark.state, mark.level)
    while len(paths.queue) > 0 and not is_overspent(paths.progress):
        origin, node, state, level = _dequeue(paths)
        if _best_offer(paths, store, origin, node, state, level) <= level:
            continue
        paths.marks.lists.entries[marks.find(paths.marks, origin, node, state)].edge = LOST
        note(paths.lost, origin, node, state, LOST)
        first, stop = moves_of(route, state, paths.side)
        for number in range(first, stop):
            move = route.moves[number]
            paths.progress.work += WORK_PER_NODE
            for at in range(take(route, store, move, node)):
                if _linked_level(paths, origin, at, move.to) == level + 1:
                    _enqueue(paths, origin, route.links[at].node, move.to, level + 1)


@kernel
def _offer(paths: Paths, store: Store, origin: int, node: int, state: int, level: int) -> None:
    at = marks.find(paths.marks, origin, node, state)
    if at == 0:
        marks.add(paths.marks, origin, node, state, level, len(store.nodes))
        if state == 1 - paths.side:
            add_pair(paths.rules, paths.side, origin, node, paths.gained)
    elif level < paths.marks.lists.entries[at].edge:
        paths.marks.lists.entries[at].edge = level
    else:
        return
    paths.progress.work += WORK_PER_NODE
    if state != 1 - paths.side:
        _enqueue(paths, origin, node, state, level)


@kernel
def _must_stop(paths: Paths) -> bool:
    return is_overspent(paths.progress) or paths.marks.count > paths.most_marks


@kernel
def _settle(paths: Paths, store: Store) -> None:
    route = paths.route
    for at in range(len(paths.lost)):
        mark = paths.lost[at]
        if _must_stop(paths):
            return
        best = _best_offer(paths, store, mark.origin, mark.node, mark.state, 0)
        _offer(paths, store, mark.origin, mark.node, mark.state, best)
    for at in range(len(paths.crossings)):
        _prefetch_crossings(paths, at)
        mark = paths.crossings[at]
        _offer(paths, store, mark.origin, mark.node, mark.state, mark.level)
    while len(paths.queue) > 0 and not _must_stop(paths):
        origin, node, state, level = _dequeue(paths)
        if level_of(paths.marks, origin, node, state) != level:
            continue
        first, stop = moves_of(route, state, paths.side)
        for number in range(first, stop):
            move = route.moves[number]
            paths.progress.work += WORK_PER_NODE
            for at in range(take(route, store, move, node)):
                if not 0 < _linked_level(paths, origin, at, move.to) <= level + 1:
                    _offer(paths, store, origin, route.links[at].node, move.to, level + 1)


@kernel
def repair(paths: Paths, store: Store) -> bool:
    """List new pairs in `gained`, and leave unreachable marks `LOST`. Return False to give up."""
    paths.queue.clear()
    paths.lost.clear()
    paths.gained.clear()
    if not _list_crossings(paths, -1):
        return False
    _find_lost(paths, store)
    if _must_stop(paths) or not _list_crossings(paths, 1):
        return False
    _settle(paths, store)
    return not _must_stop(paths)
