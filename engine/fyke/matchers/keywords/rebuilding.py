"""Compute the table from scratch, by one breadth-first search back from all the keywords at once.

Invariant: the nodes of one level are expanded only once that level's entries are final.
Cost: a node's edges are read once for each distinct distance that it has to a keyword.
"""

from fyke.matchers.keywords.children import drop_heaps
from fyke.matchers.keywords.state import (
    Keywords,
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
from fyke.views.matches import Matches
from fyke.views.view import node_fits

_AHEAD = 6  # Nodes.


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
