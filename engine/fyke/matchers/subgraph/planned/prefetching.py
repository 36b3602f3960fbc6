"""Start loading what the search will soon read, so that its cache misses overlap.

To try a node as an option, the search reads the node's header and then its list. Each may miss the
cache, and the second load needs the first. A level has few options, so that alone would stall
twice for every few nodes. `look_ahead` pays those two stalls once for several options' neighbours.
Invariant: nothing here affects a result. It ignores stamps, conditions and hubs.
Cost: constant for each node that the next level will consider.
"""

from fyke.language.paths import EITHER_WAY
from fyke.matchers.subgraph.planned.plan import Arc, Frame, Level, Pattern, Search
from fyke.matchers.subgraph.planned.seeds import Seeds, Selected
from fyke.native import Vec, inlined, noinline
from fyke.native.lanes import LANES, equal_bytes
from fyke.native.machine import low_bits, lowest_bit
from fyke.store import runs
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Outline, Store
from fyke.store.runs import UNIT

_CHANGES_AHEAD = 2  # Searching from this many outlasts a cache miss.
OPTIONS_AHEAD = 8  # Searching from this many outlasts a cache miss.


@inlined
def prefetch_neighbours(store: Store, node: int) -> None:
    """Prefetch the tags and the neighbours of a list, or the start of those of a long one."""
    run, words = store.adjacency.first[node], store.adjacency.columns.words
    first, last = UNIT * run.start, runs.neighbours_start(run) + (run.size | LANES - 1)
    last += run.room * (run.epoch == store.epoch)  # The search then tests the edges' stamps.
    words.prefetch(first)
    words.prefetch(first + LANES)
    words.prefetch(min(first + 2 * LANES, last))
    words.prefetch(min(first + 3 * LANES, last))
    words.prefetch(last)


@noinline
def look_ahead(pattern: Pattern, search: Search, store: Store, frame: Frame, level: Level) -> None:
    """Prefetch for the nodes that the next level will choose from, after each of a few options."""
    lists, arc, nodes, count = store.adjacency, search.arcs[level.onward_arc], search.upcoming, 0
    for at in range(frame.next, min(frame.stop, frame.next + OPTIONS_AHEAD)):
        run = lists.first[search.options[at].element]
        words, start = lists.columns.words, runs.neighbours_start(run)
        found = equal_bytes(words, 4 * UNIT * run.start, arc.tag, arc.ways == EITHER_WAY)
        found &= low_bits(run.size)
        while found != 0:
            nodes[count] = words[start + lowest_bit(found)]
            lists.first.prefetch(nodes[count])
            found, count = found & found - 1, count + 1
    needs = pattern.filter.needs[search.levels[level.next].place]
    for at in range(count):
        prefetch_neighbours(store, nodes[at] * (needs & ~lists.first[nodes[at]].note == 0))


@inlined
def _prefetch_headers(store: Store, arc: Arc, node: int) -> None:
    run, words = store.adjacency.first[node], store.adjacency.columns.words
    found = equal_bytes(words, 4 * UNIT * run.start, arc.tag, arc.ways == EITHER_WAY)
    found, start = found & low_bits(run.size), runs.neighbours_start(run)
    while found != 0:
        store.adjacency.first.prefetch(words[start + lowest_bit(found)])
        found &= found - 1


@inlined
def _prefetch_first_options(
    search: Search, seeds: Seeds, store: Store, item: Selected, outline: Outline
) -> None:
    """Prefetch the headers of the nodes that a change's searches will choose from first."""
    done = 0
    for way in range(2):
        left = item.backward if way else item.forward
        while left != 0:
            number, left = 2 * lowest_bit(left) + way, left & left - 1
            root = search.levels[seeds.roots[2 * number + search.is_counting]]
            is_at_src = root.near == seeds.of_edges[number].source
            bit = root.looks_ahead << (2 * root.onward_arc + is_at_src & 63)
            if bit & ~done != 0:
                node, done = outline.src if is_at_src else outline.dst, done | bit
                _prefetch_headers(store, search.arcs[root.onward_arc], node)


@noinline
def prefetch_for_seeds(
    search: Search, seeds: Seeds, store: Store, selected: Vec[Selected], due: int
) -> None:
    """Take each of some later changes one load further: to headers, lists, and then neighbours."""
    lists, last = store.adjacency, len(selected) - 1
    store.outlines.prefetch(selected[min(due + 4 * _CHANGES_AHEAD, last)].stamp)
    item = selected[min(due + 3 * _CHANGES_AHEAD, last)]
    outline = store.outlines[item.stamp]
    lists.first.prefetch(outline.src)
    lists.first.prefetch(outline.dst)
    store.edges.prefetch(outline.edge)
    store.stamped.prefetch(outline.edge >> 6)
    if not (item.is_exact and search.is_counting):
        store.log.prefetch(item.stamp)
    if not item.is_exact:
        store.known_labels.prefetch(outline.src)
        store.known_labels.prefetch(outline.dst)
    outline = store.outlines[selected[min(due + 2 * _CHANGES_AHEAD, last)].stamp]
    prefetch_list(lists, outline.src)
    prefetch_list(lists, outline.dst)
    item = selected[min(due + _CHANGES_AHEAD, last)]
    _prefetch_first_options(search, seeds, store, item, store.outlines[item.stamp])
