"""Intersect slots, and list the slots that were deferred.

A slot that is taken from a hub is *deferred*: it has only an estimated size. So has an intersection
of deferred slots. Such a slot is asked about single nodes, through the store, until a level chooses
from it or counts it. So a search that fails elsewhere, or that has a smaller set, never lists a
hub.
Invariant: a node's weight in an intersection is the product of its weights in the parts.
Cost: a look-up in the larger slot for each node of the smaller.
"""

from fyke.matchers.subgraph.planned import slots, taking
from fyke.matchers.subgraph.planned.plan import NO_SLOT, UNKNOWN_TOTAL, Pattern, Search, Slot
from fyke.matchers.subgraph.planned.slots import open_slot, weight_at, words_of
from fyke.native import inlined, kernel, noinline
from fyke.native.machine import capped_product, capped_sum
from fyke.native.slices import UNSORTED, copies_in, copy_common
from fyke.store import adjacency
from fyke.store.model import Store
from fyke.views.filtered import ANY_FAR_END, BY_NEIGHBOUR
from fyke.views.filtering import note_scan
from fyke.views.links import filtered_list

_MOST_SCANS = 4  # Comparing every block of a slot this much longer is slower than searching it.
_LINKS_PER_QUESTION = 6  # Listing this many links costs about one search of the store.


@kernel
def _list_taken(pattern: Pattern, search: Search, store: Store, slot: Slot) -> int:
    links = taking.list_links(pattern, search, store, slot, search.arcs[slot.arc])
    search.wasted += links  # SymBi's index would have kept a count of them.
    return links


@kernel
def _copy(search: Search, store: Store, slot: Slot, source: Slot) -> None:
    open_slot(search, slot, source.size, 0)
    words, weights = words_of(search, store, source), slots.begin_weights(search, slot)
    search.words.copy(slot.first, words, source.first, source.size)
    if slot.by_edge:
        search.words.copy(
            slot.first + slot.stride, words, source.first + source.stride, source.size
        )
    for at in range(source.size):
        search.weights[weights + at] = weight_at(search, source, at)
    slot.size, slot.total, slot.near = source.size, source.total, source.near
    slot.is_weighted = source.is_weighted


@kernel
def _ways(pattern: Pattern, search: Search, store: Store, slot: Slot, at: int, other: Slot) -> int:
    """Return the weight, in another slot, of the node or the edge at an index of `search.words`."""
    far, edge = search.words[at], search.words[at + slot.stride]
    if not other.is_deferred:
        if slot.by_edge:
            return int(slots.has_edge(search, store, other, slot.near, far, edge))
        return slots.weight_of(search, store, other, far)
    if not slot.by_edge:
        count = taking.count_links(pattern, search, store, other, far)
        return count if search.arcs[other.arc].sums else min(count, 1)
    ways = 0
    if other.near == slot.near or other.near == far:
        for link in range(
            taking.count_links(pattern, search, store, other, slot.near + far - other.near)
        ):
            ways += search.links[link].edge == edge
    return ways


@noinline
def _narrow(pattern: Pattern, search: Search, store: Store, slot: Slot, other: Slot) -> None:
    """Intersect a slot that has its own weights with another, which is listed or was taken."""
    if other.is_deferred and slot.size * _LINKS_PER_QUESTION >= other.size:
        _list_taken(pattern, search, store, other)
    words, weights, size, total = search.words, slot.first >> 1, 0, 0
    for at in range(slot.size):
        ways = _ways(pattern, search, store, slot, slot.first + at, other)
        weight = capped_product(search.weights[weights + at], ways)
        words[slot.first + size] = words[slot.first + at]
        words[slot.first + slot.stride + size] = words[slot.first + slot.stride + at]
        search.weights[weights + size] = weight
        size, total = size + (weight != 0), capped_sum(total, weight)
    search.work += slot.size >> 1
    slot.size, slot.total, slot.is_weighted = size, total, total != size


@kernel
def _narrow_by_parts(
    pattern: Pattern, search: Search, store: Store, slot: Slot, whole: Slot, skipped: int
) -> None:
    for at in range(whole.first_part, whole.stop_part):
        if at != skipped and slot.size != 0:
            _narrow(pattern, search, store, slot, search.slots[search.parts[at]])


@kernel
def _copy_neighbours(
    pattern: Pattern, search: Search, store: Store, slot: Slot, part: Slot
) -> bool:
    """Fill a slot with a part's possible neighbours, if the view lists its links by neighbour.

    Two nodes with many edges between them are hubs, though each may have only one neighbour.
    """
    view, arc = pattern.view, search.arcs[part.arc]
    number = filtered_list(view, part.near, arc.edge, arc.ways, ANY_FAR_END, BY_NEIGHBOUR)
    if number == 0 or slot.by_edge:
        return False
    lists, size = view.filtered.lists, 0
    open_slot(search, slot, 0, 0)
    run, at = adjacency.start_of(lists, number)
    while adjacency.is_entry(run, at):
        open_slot(search, slot, size + 1, size)
        far = search.words[slot.first + size] = adjacency.key_at(lists, run, at) >> 32
        (run, at), size = adjacency.seek(lists, number, far + 1, 0), size + 1
    weights = slots.begin_weights(search, slot)
    for index in range(size):
        search.weights[weights + index] = 1
    slot.size = slot.total = size
    search.work += size
    return True


@noinline
def list_deferred(pattern: Pattern, search: Search, store: Store, slot: Slot) -> None:
    if slot.stop_part - slot.first_part == 1:
        _list_taken(pattern, search, store, slot)
        return
    least = slot.first_part
    for at in range(slot.first_part, slot.stop_part):
        if search.slots[search.parts[at]].size < search.slots[search.parts[least]].size:
            least = at
    part, links = search.slots[search.parts[least]], 0
    if part.is_deferred and _copy_neighbours(pattern, search, store, slot, part):
        _narrow_by_parts(pattern, search, store, slot, slot, least)
        if slot.size != 0:
            _narrow(pattern, search, store, slot, part)
        return
    if part.is_deferred:
        links = _list_taken(pattern, search, store, part)
    _copy(search, store, slot, part)
    _narrow_by_parts(pattern, search, store, slot, slot, least)
    if links > part.size and part.is_weighted | (not search.arcs[part.arc].sums):
        arc, needed = search.arcs[part.arc], part.size + slot.total
        note_scan(
            pattern.view,
            store,
            part.near,
            arc.edge,
            arc.ways,
            ANY_FAR_END,
            BY_NEIGHBOUR,
            links,
            needed,
        )


@noinline
def _intersect_any(
    pattern: Pattern, search: Search, store: Store, slot: Slot, small: Slot, large: Slot
) -> None:
    if small.is_deferred or small.size >= pattern.least_links_to_defer:
        slot.size, slot.total, slot.is_deferred = small.size, UNKNOWN_TOTAL, True
        return
    _copy(search, store, slot, small)
    if large.is_deferred:
        _narrow_by_parts(pattern, search, store, slot, large, NO_SLOT - 1)
    else:
        _narrow(pattern, search, store, slot, large)


@inlined
def intersect(
    pattern: Pattern, search: Search, store: Store, slot: Slot, left: Slot, right: Slot
) -> None:
    small, large = (left, right) if left.size <= right.size else (right, left)
    count, size = small.size, 0
    is_irregular = left.is_weighted | right.is_weighted | left.is_deferred | right.is_deferred
    if count != 0 and (is_irregular | slot.by_edge | (count >= pattern.least_links_to_defer)):
        _intersect_any(pattern, search, store, slot, small, large)
        return
    open_slot(search, slot, count, 0)
    words, others, result = (
        words_of(search, store, small),
        words_of(search, store, large),
        slot.first,
    )
    first, start, length = small.first, large.first, large.size
    if length <= UNSORTED * min(count, _MOST_SCANS):
        size = copy_common(search.words, result, words, first, count, others, start, length)
    else:
        for at in range(first, first + count):
            node = search.words[result + size] = words[at]
            size += copies_in(others, start, length, node)
    slot.size = slot.total = size
    search.work += count >> 3
