"""Bring one keyword's distances up to date with a step's insertions and deletions together.

Invariant: a node's `next` is a child that is one level nearer to the keyword.
A repair first finds the nodes that no longer have such a child, nearest first. Those nodes and the
sources of new edges then take their best child's level plus one, and propagate it, nearest first.
Cost: the edges of the nodes whose entries change, all of which lie within the bound of the step.
A hub finds its best child in a heap, and so pays only for its parents.
Paper: section 4.2, Figures 1 and 3, and "Batch updates". Unlike there, a node that has another
child as near keeps its level, and its parents are not disturbed.
"""

from fyke.language.paths import FORWARD
from fyke.matchers.keywords import children
from fyke.matchers.keywords.state import (
    Keywords,
    has_moved,
    nearest_of,
    neighbours,
    touch,
    wins_tie,
)
from fyke.matchers.stepwise import WORK_PER_NODE, is_overspent
from fyke.native import heap, kernel
from fyke.store.model import Store
from fyke.views.links import ANYONE, FEW, follow_first, is_linked

_AHEAD = 8  # Edges.


@kernel
def _prefetch_link(search: Keywords, at: int, keyword: int) -> None:
    node = search.links[min(at + _AHEAD, len(search.links) - 1)].node
    search.table.nearest.prefetch(node * search.table.keywords + keyword)


@kernel
def _make_heap(search: Keywords, store: Store, node: int, keyword: int) -> int:
    count = neighbours(search, store, node, False)
    hub = children.add_heap(search.children, node, keyword, count)
    for at in range(count):
        _prefetch_link(search, at, keyword)
        level = nearest_of(search.table, search.links[at].node, keyword).level
        if 0 < level < search.top_level:
            children.push(search.children, store, hub, search.links[at].node, level)
    return hub


@kernel
def _best_in_heap(search: Keywords, store: Store, node: int, keyword: int, hub: int) -> int:
    while True:
        best = children.top(search.children, hub)
        search.progress.work += WORK_PER_NODE
        if best.node == 0 or (
            nearest_of(search.table, best.node, keyword).level == best.level
            and is_linked(search.view, store, 0, node, best.node, search.links)
            and children.has_its_id(search.children, store, best)
        ):
            return best.node
        children.pop(search.children, hub)


@kernel
def _best_child(search: Keywords, store: Store, node: int, keyword: int, enough: int) -> int:
    """Return the nearest child, or zero. Without paths, stop at a level of `enough` or less."""
    best, lowest, at, most = 0, search.top_level, 0, 0
    hub = children.heap_of(search.children, node, keyword)
    while hub == 0 and at == most:
        most = FEW * max(most, 1)
        search.progress.work += follow_first(
            search.view, store, 0, FORWARD, node, ANYONE, search.links, most
        )
        while at < len(search.links):
            _prefetch_link(search, at, keyword)
            child, at = search.links[at].node, at + 1
            level = nearest_of(search.table, child, keyword).level
            is_tie = level == lowest and best != 0
            if 0 < level < lowest or (is_tie and wins_tie(search, store, child, best)):
                best, lowest = child, level
                if level <= enough and not search.table.with_paths:
                    return best
        if at >= search.children.least:
            hub = _make_heap(search, store, node, keyword)
    return best if hub == 0 else _best_in_heap(search, store, node, keyword, hub)


@kernel
def _queue_unsupported(search: Keywords, store: Store, keyword: int) -> None:
    """Queue the nodes that have lost the keyword, or the edge to their next node."""
    edges, nodes, table = search.progress.step.edges, search.progress.step.nodes, search.table
    for at in range(len(edges)):
        table.nearest.prefetch(edges[min(at + _AHEAD, len(edges) - 1)].src * table.keywords)
        edge = edges[at]
        if edge.diff < 0 and nearest_of(table, edge.src, keyword).next == edge.dst:
            nearest_of(table, edge.src, keyword).next = 0  # So parallel edges are not queued too.
            search.lost.push(at)
    while len(search.lost) > 0:
        edge = edges[search.lost.pop()]
        nearest_of(table, edge.src, keyword).next = edge.dst
        if not is_linked(search.view, store, 0, edge.src, edge.dst, search.links):
            heap.push(search.queue, nearest_of(table, edge.src, keyword).level, edge.src)
    for at in range(len(nodes)):
        if (nodes[at].old & ~nodes[at].new) >> keyword & 1:
            heap.push(search.queue, 1, nodes[at].node)


@kernel
def _find_lost(search: Keywords, store: Store, keyword: int) -> None:
    table, last = search.table, 0
    while len(search.queue) > 0 and not is_overspent(search.progress):
        level, node = heap.pop(search.queue)
        if node == last:
            continue
        last, nearest = node, nearest_of(table, node, keyword)
        touch(search, node, keyword)
        nearest.next = _best_child(search, store, node, keyword, level - 1) if level > 1 else 0
        if nearest.next != 0 and nearest_of(table, nearest.next, keyword).level == level - 1:
            continue
        nearest.level = nearest.next = 0
        search.lost.push(node)
        for at in range(neighbours(search, store, node, True) if level < search.top_level else 0):
            _prefetch_link(search, at, keyword)
            if nearest_of(table, search.links[at].node, keyword).next == node:
                heap.push(search.queue, level + 1, search.links[at].node)


@kernel
def _offer(search: Keywords, store: Store, node: int, keyword: int, level: int, child: int) -> None:
    nearest = nearest_of(search.table, node, keyword)
    hub = children.heap_of(search.children, node, keyword)
    if hub != 0 and child != 0:
        children.push(search.children, store, hub, child, level - 1)
    if nearest.level == 0 or level < nearest.level:
        nearest.level, nearest.next = level, child
        touch(search, node, keyword)
        if level < search.top_level:
            heap.push(search.queue, level, node)
    elif level == nearest.level and wins_tie(search, store, child, nearest.next):
        nearest.next = child
        touch(search, node, keyword)


@kernel
def _offer_child(search: Keywords, store: Store, node: int, keyword: int, child: int) -> None:
    level = nearest_of(search.table, child, keyword).level
    if 0 < level < search.top_level:
        _offer(search, store, node, keyword, level + 1, child)


@kernel
def _propagate(search: Keywords, store: Store, keyword: int) -> None:
    edges, nodes, table = search.progress.step.edges, search.progress.step.nodes, search.table
    while len(search.lost) > 0 and not is_overspent(search.progress):
        node = search.lost.pop()
        _offer_child(search, store, node, keyword, _best_child(search, store, node, keyword, 0))
    for at in range(len(nodes)):
        if (nodes[at].new & ~nodes[at].old) >> keyword & 1:
            _offer(search, store, nodes[at].node, keyword, 1, 0)
    for at in range(len(edges)):
        later = edges[min(at + _AHEAD, len(edges) - 1)]
        table.nearest.prefetch(later.src * table.keywords)
        table.nearest.prefetch(later.dst * table.keywords)
        if edges[at].diff > 0:
            _offer_child(search, store, edges[at].src, keyword, edges[at].dst)
    while len(search.queue) > 0 and not is_overspent(search.progress):
        level, node = heap.pop(search.queue)
        if level == nearest_of(table, node, keyword).level:
            for at in range(neighbours(search, store, node, True)):
                _prefetch_link(search, at, keyword)
                _offer(search, store, search.links[at].node, keyword, level + 1, node)


@kernel
def _touch_ancestors(search: Keywords, store: Store, keyword: int) -> None:
    """Touch just the nodes whose entries changed, and those whose paths lead through them."""
    pending, bit = search.lost, 1 << keyword
    for at in range(len(search.touched)):
        node = search.touched[at]
        if search.touched_for[node] & bit != 0 and not has_moved(search, node, keyword):
            search.touched_for[node] ^= bit
        elif search.touched_for[node] & bit != 0 and search.table.with_paths:
            pending.push(node)
    while len(pending) > 0 and not is_overspent(search.progress):
        node = pending.pop()
        if 0 < nearest_of(search.table, node, keyword).level < search.top_level:
            for at in range(neighbours(search, store, node, True)):
                _prefetch_link(search, at, keyword)
                parent = search.links[at].node
                is_behind = nearest_of(search.table, parent, keyword).next == node
                if is_behind and search.touched_for[parent] & bit == 0:
                    touch(search, parent, keyword)
                    pending.push(parent)


@kernel
def repair(search: Keywords, store: Store) -> bool:
    """Update the table, and list the nodes whose rows differ. Return False to give up."""
    most_items = min(search.children.room, 2 * search.table.keywords * len(store.edges))
    if len(search.children.items) > most_items:
        children.drop_heaps(search.children)
    for keyword in range(search.table.keywords):
        search.queue.clear()
        search.lost.clear()
        _queue_unsupported(search, store, keyword)
        _find_lost(search, store, keyword)
        _propagate(search, store, keyword)
        _touch_ancestors(search, store, keyword)
        if is_overspent(search.progress):
            return False
    return True
