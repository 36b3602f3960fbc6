"""Start loading what the search will soon read, so that its cache misses overlap.

To try a node as an option, the search reads the node's header and then its list. Each may miss the
cache, and the second load needs the first. A level has few options, so that alone would stall
twice for every few nodes. `look_ahead` pays those two stalls once for several options' neighbours.
Invariant: nothing here affects a result. It ignores stamps, conditions and hubs.
Cost: constant for each node that the next level will consider.
"""

from fyke.language.paths import EITHER_WAY
from fyke.matchers.subgraph.planned.plan import Frame, Level, Pattern, Search
from fyke.native import inlined, noinline
from fyke.native.lanes import LANES, equal_bytes
from fyke.native.machine import low_bits, lowest_bit
from fyke.store import runs
from fyke.store.model import Store
from fyke.store.runs import UNIT

OPTIONS_AHEAD = 8  # Searching from this many outlasts a cache miss.


@inlined
def prefetch_neighbours(store: Store, node: int) -> None:
    """Prefetch the tags and the neighbours of a list, or the start of those of a long one."""
    run, words = store.adjacency.first[node], store.adjacency.columns.words
    first, last = UNIT * run.start, runs.neighbours_start(run) + run.size + LANES
    words.prefetch(first)
    words.prefetch(first + LANES)
    words.prefetch(min(first + 2 * LANES, last))
    words.prefetch(min(first + 3 * LANES, last))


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
