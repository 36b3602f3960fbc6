"""Count the matches through a search's last choice in one loop, with no frames and no domains.

A count spends most of its time here. The loop applies under isomorphism, when exactly one arc leads
from the chosen vertex to a counted vertex, and at most one other counted vertex is left.
Invariant: the count equals that of `isolated`: a product, less the ways in which the two counted
vertices take the same node.
Cost: the links of each option, with a few vector comparisons for each.
"""

from fyke.matchers.subgraph.symbi import local_index
from fyke.matchers.subgraph.symbi.domains import copies_of, domain_number, is_plain
from fyke.matchers.subgraph.symbi.index import Index
from fyke.matchers.subgraph.symbi.isolated import free_weight
from fyke.matchers.subgraph.symbi.pattern import NODES, Arc
from fyke.matchers.subgraph.symbi.state import NONE, Frame, LocalList, Search, arc_toward, holders
from fyke.native import inlined, kernel, noinline
from fyke.native.machine import capped_product, capped_sum, count_bits, lowest_bit
from fyke.store.model import Store


@kernel
def plan(index: Index, search: Search, store: Store, frame: Frame) -> bool:
    """Return whether the loop applies to a new frame, and if so fill in `search.last`."""
    pattern, progress, last = index.pattern, search.progress, search.last
    chosen = pattern.vertices[frame.vertex]
    rest = ((1 << len(pattern.vertices)) - 1) & ~progress.bound & ~(1 << frame.vertex)
    onward, others = chosen.edges & ~progress.touched, rest & ~chosen.neighbours
    if count_bits(onward) != 1 or count_bits(others) > 1 or rest & ~search.shortcuts.counted != 0:
        return False
    is_unseen = search.shortcuts.counted >> frame.vertex & 1 and progress.untested == 0
    if pattern.distinct != NODES or not is_unseen:
        return False
    end = lowest_bit(rest & chosen.neighbours)
    last.wider = last.other = NONE
    if progress.frontier >> end & 1:
        last.wider = domain_number(pattern, search, end)
        if not is_plain(search.domains[last.wider]):
            return False
    if others != 0:
        if others & ~progress.frontier != 0 or pattern.vertices[end].neighbours & others != 0:
            return False
        last.other = domain_number(pattern, search, lowest_bit(others))
        if not is_plain(search.domains[last.other]):
            return False
        last.other_free = free_weight(index, search, store, search.domains[last.other])
    last.arc = arc_toward(pattern, lowest_bit(onward), end)
    return True


@inlined
def _completions(search: Search, arc: Arc, local: LocalList, chosen: int) -> int:
    last, ends, clashes = search.last, 0, 0
    for at in range(local.first, local.first + local.size):
        node = search.indexed.nodes[at]
        ways = int(node != chosen) & (holders(search, node) == 0)
        if last.wider != NONE:
            ways *= copies_of(search, search.domains[last.wider], node)
        else:
            ways &= search.fits[at] >> arc.target
        if last.other != NONE:
            clashes += ways * copies_of(search, search.domains[last.other], node)
        ends += ways
    if last.other == NONE:
        return ends
    free = last.other_free - copies_of(search, search.domains[last.other], chosen)
    return capped_sum(capped_product(ends, free), -clashes)


@noinline
def count_on(index: Index, search: Search, store: Store, frame: Frame, most_work: int) -> int:
    """Count the matches through the next options. Stop before a hub, which may not need listing."""
    arc, count = index.pattern.arcs[search.last.arc], 0
    while frame.next < frame.stop and search.work < most_work:
        node = search.match[frame.vertex] = search.options.nodes[frame.next]
        local_index.prefetch(search, store, frame)
        if holders(search, node) == 0:
            local = local_index.list_for(index, search, store, arc)
            if not local.loaded:
                break
            if not local.pruned and search.last.wider == NONE:
                local_index.prune(index, search, store, arc, local)
            ways = _completions(search, arc, local, node)
            count = capped_sum(count, capped_product(ways, search.weights[frame.next]))
            search.work += 1 + (local.size >> 2)
        frame.next += 1
    return count
