"""Repair or recompute the table at each step, and report the roots whose rows change.

A match is the root, the offsets of its distances and of its paths, and then those two lists.
Recomputing is one breadth-first search back from all keywords at once, in which a level's nodes are
expanded only once their entries are final. It reads a node's edges once for each distinct distance.
"""

from fyke.matchers import stepwise
from fyke.matchers.keywords.children import drop_heaps
from fyke.matchers.keywords.repair import repair
from fyke.matchers.keywords.state import (
    KEYWORD_BITS,
    Keywords,
    Table,
    has_moved,
    make_room,
    nearest_of,
    neighbours,
    touch,
    wins_tie,
)
from fyke.native import Int32, Struct, UInt32, Vec, entry, kernel, struct
from fyke.native.machine import lowest_bit
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store
from fyke.views.matches import COUNT, IGNORE, Matches, add_count, must_pause, open_match
from fyke.views.steps import read_step
from fyke.views.view import node_fits

_HEAD = 3  # The numbers before the lists: the root and two offsets.
_AHEAD = 6  # Nodes.


@struct
class Roots(Struct):
    """A listing, with its own copy of the table."""

    table: Table
    listed: int


@kernel
def _report_root(table: Table, root: int, stamp: int, diff: int, matches: Matches) -> None:
    """Report the node's row, if it has one."""
    matches.work_left -= 1
    for keyword in range(table.keywords):
        if nearest_of(table, root, keyword).level == 0:
            return
    if matches.wanted == COUNT:
        add_count(matches, 1, diff)
        return
    numbers = matches.elements
    open_match(matches, stamp, diff, False)
    numbers.push(root)
    numbers.push(_HEAD)
    numbers.push(_HEAD + 1 + table.keywords)
    numbers.push(table.keywords)
    for keyword in range(table.keywords):
        numbers.push(nearest_of(table, root, keyword).level - 1)
    numbers.push(table.keywords)
    for keyword in range(table.keywords if table.with_paths else 0):
        node = root
        numbers.push(nearest_of(table, root, keyword).level)
        while node != 0:
            numbers.push(node)
            node = nearest_of(table, node, keyword).next
            matches.work_left -= 1


@kernel
def _report(search: Keywords, matches: Matches) -> bool:
    """Report more of the step's rows, and return whether that is all."""
    step, touched = search.progress.step, search.touched
    while matches.wanted != IGNORE and search.reported < 2 * len(touched):
        if must_pause(matches):
            return False
        node, is_new = touched[search.reported >> 1], search.reported & 1
        search.reported += 1
        if search.touched_for[node] & KEYWORD_BITS != 0:
            table, stamp = (search.table, step.after) if is_new else (search.previous, step.before)
            _report_root(table, node, stamp, 2 * is_new - 1, matches)
    _save_previous(search)
    return True


@kernel
def _save_previous(search: Keywords) -> None:
    width = search.table.keywords
    while len(search.touched) > 0:
        node = search.touched.pop()
        search.reach += _is_reached(search.table, node) - _is_reached(search.previous, node)
        search.previous.nearest.copy(node * width, search.table.nearest, node * width, width)
        search.touched_for[node] = 0
    search.reported = 0


@kernel
def _is_reached(table: Table, node: int) -> int:
    levels = 0
    for keyword in range(table.keywords):
        levels |= nearest_of(table, node, keyword).level
    return levels != 0


@entry
def save_table(search: Keywords) -> None:
    """Make the current table the previous one, without reporting any row."""
    _save_previous(search)


@entry
def advance_keywords(search: Keywords, store: Store, stop: int, matches: Matches) -> int:
    progress = search.progress
    make_room(search, store)
    while _report(search, matches):
        cost = 2 * len(store.nodes) + search.reach * (
            stepwise.WORK_PER_NODE + stepwise.mean_degree(store)
        )
        outcome = stepwise.next_step(progress, search.view, store, stop, cost, matches)
        if outcome != stepwise.REPAIR:
            return outcome
        read_step(search.view, store, progress.step)
        is_repaired = repair(search, store)
        matches.work_left -= progress.work
        if not is_repaired:
            return stepwise.NEEDS_RECOMPUTING
    return stepwise.PAUSED


@entry
def list_roots(roots: Roots, stamp: int, matches: Matches) -> bool:
    while roots.listed * roots.table.keywords < len(roots.table.nearest):
        if must_pause(matches):
            return False
        _report_root(roots.table, roots.listed, stamp, 0, matches)
        roots.listed += 1
    return True


@struct
class Reached(Struct):
    """The keywords that a node reaches within the finished levels, and at the current level."""

    settled: UInt32
    fresh: UInt32


@struct
class Queued(Struct):
    node: Int32
    keywords: UInt32


@struct
class Search(Struct):
    reached: Vec[Reached]
    scanned: int
    queue: Vec[Queued]
    head: int
    level: int
    level_end: int


@kernel
def _arrive(
    bfs: Search, search: Keywords, store: Store, node: int, keywords: int, child: int
) -> None:
    reached = bfs.reached[node]
    fresh = reached.fresh
    if fresh == 0:
        bfs.queue.add().node = node
    reached.fresh |= keywords
    keywords &= -1 if search.table.with_paths else ~fresh
    while keywords != 0:
        keyword = lowest_bit(keywords)
        keywords &= keywords - 1
        nearest = nearest_of(search.table, node, keyword)
        if fresh >> keyword & 1 == 0 or wins_tie(search, store, child, nearest.next):
            nearest.level, nearest.next = bfs.level + 1, child


@kernel
def _close_level(bfs: Search, search: Keywords) -> None:
    """Make the newest nodes' entries final, and touch those whose rows may have changed."""
    for at in range(bfs.level_end, len(bfs.queue)):
        later = bfs.queue[min(at + _AHEAD, len(bfs.queue) - 1)].node * search.table.keywords
        search.table.nearest.prefetch(later)
        search.previous.nearest.prefetch(later)
        node = bfs.queue[at].node
        reached = bfs.reached[node]
        keywords = bfs.queue[at].keywords = reached.fresh
        reached.settled, reached.fresh = reached.settled | keywords, 0
        while keywords != 0:
            keyword = lowest_bit(keywords)
            keywords &= keywords - 1
            child = nearest_of(search.table, node, keyword).next if search.table.with_paths else 0
            if has_moved(search, node, keyword) or search.touched_for[child] >> keyword & 1:
                touch(search, node, keyword)
    bfs.level, bfs.level_end = bfs.level + 1, len(bfs.queue)


@kernel
def _begin(bfs: Search, search: Keywords, store: Store) -> None:
    search.table.nearest.clear()
    search.touched_for.clear()
    search.touched.clear()
    drop_heaps(search.children)
    make_room(search, store)
    bfs.reached.resize(len(store.nodes))


@entry
def search_keywords(bfs: Search, search: Keywords, store: Store, matches: Matches) -> bool:
    """Continue the search. Return whether the table is complete and its changes are listed."""
    if len(bfs.reached) == 0:
        _begin(bfs, search, store)
    queue = bfs.queue
    while matches.work_left > 0:
        if bfs.scanned < len(bfs.reached):
            keywords = node_fits(search.view, store, bfs.scanned)
            if keywords != 0:
                _arrive(bfs, search, store, bfs.scanned, keywords, 0)
            bfs.scanned += 1
            matches.work_left -= 1
        elif bfs.head < bfs.level_end and bfs.level < search.top_level:
            store.adjacency.first.prefetch(queue[min(bfs.head + 2 * _AHEAD, len(queue) - 1)].node)
            prefetch_list(store.adjacency, queue[min(bfs.head + _AHEAD, len(queue) - 1)].node)
            node, keywords = queue[bfs.head].node, queue[bfs.head].keywords
            bfs.head, work = bfs.head + 1, search.view.work
            for at in range(neighbours(search, store, node, True)):
                new = keywords & ~bfs.reached[search.links[at].node].settled
                if new != 0:
                    _arrive(bfs, search, store, search.links[at].node, new, node)
            matches.work_left -= search.view.work - work
        elif bfs.level_end < len(queue):
            _close_level(bfs, search)
        else:
            for node in range(len(bfs.reached)):
                for keyword in range(search.table.keywords):
                    is_out = bfs.reached[node].settled >> keyword & 1 == 0
                    if is_out and nearest_of(search.previous, node, keyword).level != 0:
                        touch(search, node, keyword)
            return True
    return False
