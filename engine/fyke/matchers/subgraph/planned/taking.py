"""Take a node's neighbours into a slot: those that an arc leads to.

Vector compares on the tags of the node's list find the entries that an arc wants. If those lie side
by side, need no other test and are all there as of the stamp, the slot borrows them in place.
Otherwise they are copied, *sifted* by the remaining tests, and *merged* if a neighbour may repeat.
Invariant: a slot that is listed has exactly the arc's neighbours as of the view's stamp.
Cost: one compare for each 64 entries of the list, and then linear in the entries that are copied.
"""

from fyke.language.paths import EITHER_WAY, FORWARD
from fyke.matchers.subgraph.guards import test_guards
from fyke.matchers.subgraph.planned.plan import UNKNOWN_TOTAL, Arc, Pattern, Search, Slot
from fyke.matchers.subgraph.planned.slots import begin_weights, open_slot
from fyke.native import inlined, kernel, noinline
from fyke.native.lanes import BYTE_LANES, LANES, VECTOR_LANES, compress_lanes, equal_bytes
from fyke.native.machine import (
    INT_MAX,
    count_bits,
    low_bits,
    lowest_bit,
    shift_right,
)
from fyke.native.slices import UNSORTED, merge_runs
from fyke.store import adjacency, runs
from fyke.store.adjacency import HUB
from fyke.store.model import Store, edge_time, exists_at, may_be_key, may_be_stamped
from fyke.store.runs import NO_TAG, UNIT, WIDE, Run
from fyke.store.summaries import MUTUAL, PARALLEL, UNKNOWN_LABELS
from fyke.views import candidate_filter
from fyke.views.candidate_filter import labelled_for
from fyke.views.filtered import ANY_FAR_END, BY_TYPE, MOST_TIME
from fyke.views.filtering import note_scan
from fyke.views.links import (
    ANYONE,
    filtered_list,
    follow,
    follow_toward,
    groups_for,
    is_usable,
    rough_count,
)
from fyke.views.timed_links import count_during, follow_during
from fyke.views.view import FITS_NONE, View, cached_result, failing_nodes, type_fits

_ALWAYS = 128  # A flag that every node is taken to have.
_TAGS_PER_LINK = 8  # Comparing this many tags of a hub costs about as much as reading one link.
_MOST_TAGS = 8  # With more, a binary search for each type is quicker.


@kernel
def _add_tags(pattern: Pattern, search: Search, store: Store, arc: Arc, unknown: bool) -> None:
    for number in range(len(store.classes)):
        kind, labels = store.classes[number].type, store.classes[number].labels
        if labels == UNKNOWN_LABELS:
            is_wanted = unknown
        else:
            is_wanted = not unknown and pattern.filter.by_labels[labels] >> arc.target & 1 != 0
        if is_wanted and type_fits(pattern.view, kind) >> arc.edge & 1:
            search.tags.push(2 * number + (arc.ways != FORWARD))


@kernel
def _has_other_labels(search: Search, store: Store, arc: Arc) -> bool:
    """Whether an arc's type also leads to labels that the arc does not accept."""
    count = 0
    for number in range(len(store.classes) if arc.first_tag < arc.first_unknown else 0):
        wanted, other = store.classes[search.tags[arc.first_tag] >> 1], store.classes[number]
        count += other.type == wanted.type and other.labels != UNKNOWN_LABELS
    return count > 1


@kernel
def refresh(pattern: Pattern, search: Search, store: Store) -> None:
    """Derive the tags that each arc accepts, if the plan or the store's classes have changed."""
    view = pattern.view
    candidate_filter.refresh(pattern.filter, view, store)
    if search.fresh_for == store.label_generation + 1:
        return
    search.fresh_for = store.label_generation + 1
    search.tags.clear()
    for number in range(len(search.arcs)):
        arc = search.arcs[number]
        arc.first_tag = len(search.tags)
        _add_tags(pattern, search, store, arc, False)
        arc.first_unknown = len(search.tags)
        _add_tags(pattern, search, store, arc, True)
        arc.stop_tag, types = len(search.tags), view.edge_tests[arc.edge].names
        arc.has_tags = arc.stop_tag - arc.first_tag <= _MOST_TAGS
        arc.has_several_types = types.stop - types.first != 1
        arc.repeats = PARALLEL | MUTUAL * (arc.ways == EITHER_WAY)
        arc.is_sifted = (
            _tests_edges(view, arc) or arc.tests_target or arc.bars_node or arc.guards != 0
        )
        known, unknown = arc.first_unknown - arc.first_tag, arc.stop_tag - arc.first_unknown
        is_simple = known == 1 and unknown <= 1 and not (arc.is_sifted or arc.has_several_types)
        is_apart = arc.ways == EITHER_WAY or _has_other_labels(search, store, arc)
        arc.may_borrow = search.may_borrow and not is_apart
        arc.obstacles = HUB | WIDE | arc.repeats if is_simple else _ALWAYS
        arc.tag = search.tags[arc.first_tag] if is_simple else NO_TAG
        arc.unknown_tag = search.tags[arc.first_unknown] if is_simple and unknown else NO_TAG


@inlined
def _tagged(
    search: Search, store: Store, arc: Arc, run: Run, at: int, first: int, stop: int
) -> int:
    """Return a bit for each of a run's 64 entries from `at` on that has one of these tags."""
    words, start, found = store.adjacency.columns.words, 4 * UNIT * run.start + at, 0
    for number in range(first, stop):
        found |= equal_bytes(words, start, search.tags[number], arc.ways == EITHER_WAY)
    return found & low_bits(run.size - at)


@inlined
def _compress(search: Search, store: Store, to: int, start: int, found: int) -> None:
    """Copy the `found` words of the store's from `start` on."""
    while True:
        for _ in range(LANES // VECTOR_LANES):  # Fewer tests of `found` mispredict less.
            compress_lanes(search.words, to, store.adjacency.columns.words, start, found)
            to, start = to + count_bits(found & (1 << VECTOR_LANES) - 1), start + VECTOR_LANES
            found = shift_right(found, VECTOR_LANES)
        if found == 0:
            return


@inlined
def _present(store: Store, edges: int, found: int, stamp: int, but: int) -> int:
    """Of the `found` edges from an index on, keep those that are there as of a stamp, but one."""
    words, left, suspects = store.adjacency.columns.words, found, 0
    while left != 0:  # This loop has no branch to mispredict, and leaves few for the next.
        at, left = lowest_bit(left), left & left - 1
        suspects |= (may_be_stamped(store, words[edges + at]) | (words[edges + at] == but)) << at
    while suspects != 0:
        at, suspects = lowest_bit(suspects), suspects & suspects - 1
        found ^= (words[edges + at] == but or not exists_at(store, words[edges + at], stamp)) << at
    return found


@inlined
def _barred_edge(search: Search, arc: Arc) -> int:
    return search.changed_edge if arc.bars_edge else 0


@inlined
def _suits(pattern: Pattern, search: Search, store: Store, arc: Arc, near: int, far: int) -> bool:
    """Whether an arc accepts a neighbour."""
    view, bit = pattern.view, 1 << arc.target
    if labelled_for(pattern.filter, view, store, far) & bit == 0:
        return False
    if far == near and pattern.has_distinct_nodes:
        return False
    if arc.bars_node and far == search.changed_node and search.earlier_vertices & bit:
        return False
    search.work += 2 * arc.tests_target
    return not arc.tests_target or failing_nodes(view, store, bit, far) == 0


@noinline
def _passes_guards(
    pattern: Pattern, search: Search, store: Store, arc: Arc, far: int, edge: int
) -> bool:
    """The arc's edge and target must be unbound, or be bound to these."""
    search.match[arc.target], search.match[pattern.vertex_count + arc.edge] = far, edge
    passes, work = test_guards(pattern.view, store, pattern.guards, arc.guards, search.match)
    search.work += work
    return passes


@inlined
def _tests_edges(view: View, arc: Arc) -> bool:
    return view.has_window or view.conditional_edges >> arc.edge & 1 != 0


@inlined
def _drop_rejected(view: View, search: Search, store: Store, slot: Slot) -> None:
    """Drop a slot's edges that are known to fit nothing, and start loading the others."""
    words, kept = search.words, slot.first
    for at in range(slot.first, slot.first + slot.size):
        edge = words[at + slot.stride]
        words[kept], words[kept + slot.stride] = words[at], edge
        kept += cached_result(view.predicates, edge) != FITS_NONE
    slot.size = kept - slot.first
    for at in range(slot.first + slot.stride, kept + slot.stride):
        store.edges.prefetch(words[at])
        store.details.prefetch(words[at])
        store.times.prefetch(words[at])


@noinline
def _sift(pattern: Pattern, search: Search, store: Store, slot: Slot, arc: Arc) -> None:
    search.work += slot.size >> 1
    if _tests_edges(pattern.view, arc):
        _drop_rejected(pattern.view, search, store, slot)
    words, kept = search.words, slot.first
    for at in range(slot.first, slot.first + slot.size):
        far, edge = words[at], words[at + slot.stride]
        words[kept], words[kept + slot.stride] = far, edge
        kept += (
            _is_in_view(pattern, store, arc, edge)
            and _suits(pattern, search, store, arc, slot.near, far)
            and (arc.guards == 0 or _passes_guards(pattern, search, store, arc, far, edge))
        )
    slot.size = slot.total = kept - slot.first


@inlined
def _is_in_view(pattern: Pattern, store: Store, arc: Arc, edge: int) -> bool:
    view = pattern.view
    if not _tests_edges(view, arc):
        return True
    if arc.has_several_types:
        return is_usable(view, store, arc.edge, edge, store.edges[edge].type)
    return is_usable(
        view, store, arc.edge, edge, view.symbols[view.edge_tests[arc.edge].names.first]
    )


@noinline
def _sort(search: Search, slot: Slot) -> None:
    words, keys, first, stride = search.words, search.keys, slot.first, slot.stride
    keys.stretch(slot.size)
    for at in range(slot.size):
        keys[at] = words[first + at] << 32 | words[first + stride + at]
    merge_runs(keys, search.spare)
    for at in range(slot.size):
        words[first + at], words[first + stride + at] = keys[at] >> 32, keys[at]


@noinline
def _merge(search: Search, slot: Slot, arc: Arc) -> None:
    """Sort a slot's links, and keep each neighbour once, or each edge once if it is by edge."""
    if arc.has_several_types or arc.ways == EITHER_WAY:  # The store sorts each group.
        _sort(search, slot)
    words, first, edges = search.words, slot.first, slot.first + slot.stride
    weights, size, total, last_node, last_edge = begin_weights(search, slot), 0, 0, 0, 0
    for at in range(slot.size):
        node, edge = words[first + at], words[edges + at]
        if node != last_node or (arc.by_edge and edge != last_edge):
            words[first + size], words[edges + size], search.weights[weights + size] = node, edge, 1
            size, total = size + 1, total + 1
        elif edge != last_edge:  # A loop is in its node's list twice.
            words[edges + size - 1] = 0
            search.weights[weights + size - 1] += arc.sums
            total += arc.sums
        last_node, last_edge = node, edge
    search.work += slot.size >> 2
    slot.size, slot.total, slot.is_weighted = size, total, total != size


@inlined
def _scan_tags(pattern: Pattern, search: Search, store: Store, slot: Slot, arc: Arc) -> int:
    """List a taken slot by its tags, and count the links found. Return -1 at a wide run."""
    lists, view, header = store.adjacency, pattern.view, store.adjacency.first[slot.near]
    first, last = groups_for(view, arc.edge, arc.ways)
    size, run, unknown = 0, adjacency.run_for(lists, slot.near, first << 32, 0), 0
    is_touched = header.epoch == store.epoch or arc.bars_edge  # An expiry touches no list.
    while True:
        if run.flags & WIDE:
            return -1
        open_slot(search, slot, size + run.size, size)
        at, start = 0, runs.neighbours_start(run)
        while at < run.size:
            more = _tagged(search, store, arc, run, at, arc.first_unknown, arc.stop_tag)
            found = more | _tagged(search, store, arc, run, at, arc.first_tag, arc.first_unknown)
            edges = start + run.room + at
            if is_touched:
                found = _present(store, edges, found, view.stamp, _barred_edge(search, arc))
            _compress(search, store, slot.first + size, start + at, found)
            _compress(search, store, slot.first + slot.stride + size, edges, found)
            at, size, unknown = at + BYTE_LANES, size + count_bits(found), unknown | more
        is_last = run.size == 0 or runs.group_at(lists.columns, run, run.size - 1) > last
        run, at = adjacency.onward(lists, run, run.size - 1)
        if is_last or not adjacency.is_entry(run, at):
            break
    slot.size = slot.total = size
    search.work += size >> 2
    may_loop = header.flags & PARALLEL != 0 and pattern.has_distinct_nodes
    if arc.is_sifted or unknown != 0 or may_loop:
        _sift(pattern, search, store, slot, arc)
    may_repeat = header.flags & arc.repeats != 0 or arc.has_several_types
    if slot.size > UNSORTED or (may_repeat and slot.size > 1):
        _merge(search, slot, arc)
    return size


@inlined
def _toward(view: View, arc: Arc) -> int:
    """Return the far end of the filtered lists that suit an arc.

    A filtered list for the target tests the target's condition, which the arc may not want.
    """
    is_whole = arc.tests_target or view.conditional_nodes >> arc.target & 1 == 0
    return arc.target + 1 if is_whole else ANY_FAR_END


@kernel
def _note_scan(pattern: Pattern, store: Store, arc: Arc, near: int, read: int, found: int) -> None:
    """Have the view filter a node's list for an arc, if scans keep rejecting most of it."""
    view, test = pattern.view, pattern.view.node_tests[arc.target]
    is_picky = test.names.first != test.names.stop or arc.tests_target
    is_quick = view.slow_nodes >> arc.target & 1 == 0
    far = _toward(view, arc) if is_picky and is_quick else ANY_FAR_END
    if far != ANY_FAR_END or not is_picky:
        note_scan(view, store, near, arc.edge, arc.ways, far, BY_TYPE, read, found)


@inlined
def _goes_by_time(pattern: Pattern, store: Store, arc: Arc, near: int) -> bool:
    is_timed = arc.first_bound != arc.stop_bound and not may_be_key(store, pattern.time_key)
    return is_timed and adjacency.is_hub(store.adjacency, near)


@kernel
def _period(search: Search, store: Store, arc: Arc) -> tuple[int, int]:
    """Return the first and the last time that the bound edges leave for an arc's edges."""
    first, last = -INT_MAX, INT_MAX
    for at in range(arc.first_bound, arc.stop_bound):
        bound = search.time_bounds[at]
        time = edge_time(store, search.match[bound.place])
        if -MOST_TIME < time < MOST_TIME:
            first = max(first, time + bound.least) if bound.least != -INT_MAX else first
            last = min(last, time + bound.most) if bound.most != INT_MAX else last
    return first, last


@noinline
def _follow(pattern: Pattern, search: Search, store: Store, slot: Slot, arc: Arc) -> int:
    """List a taken slot through the view, which may have a filtered list. Count the links read."""
    view, links = pattern.view, search.links
    if _goes_by_time(pattern, store, arc, slot.near):
        (first, last), far = _period(search, store, arc), _toward(view, arc)
        follow_during(view, store, arc.edge, arc.ways, slot.near, far, ANYONE, first, last, links)
    else:
        follow_toward(view, store, arc.edge, arc.ways, slot.near, _toward(view, arc), links)
    open_slot(search, slot, len(links), 0)
    size, fitting, but, is_tidy = 0, 0, _barred_edge(search, arc), True
    for at in range(len(links)):
        far, edge = links[at].node, links[at].edge
        if edge != but and _suits(pattern, search, store, arc, slot.near, far):
            fitting += 1
            if arc.guards == 0 or _passes_guards(pattern, search, store, arc, far, edge):
                is_tidy &= size == 0 or search.words[slot.first + size - 1] < far
                search.words[slot.first + size] = far
                search.words[slot.first + slot.stride + size] = edge
                size += 1
    slot.size = slot.total = size
    search.work += 1 + (len(links) >> 1)
    if not is_tidy:
        _merge(search, slot, arc)
    if len(links) >= pattern.least_links_to_filter:
        _note_scan(pattern, store, arc, slot.near, len(links), fitting)
    return len(links)


@kernel
def _follows_better(view: View, arc: Arc, hub: int) -> bool:
    """Whether the view can skip more of a hub's entries than their tags would reject."""
    if arc.is_sifted or arc.has_several_types or arc.first_bound != arc.stop_bound:
        return True
    toward = filtered_list(view, hub, arc.edge, arc.ways, _toward(view, arc), BY_TYPE)
    return toward | filtered_list(view, hub, arc.edge, arc.ways, ANY_FAR_END, BY_TYPE) != 0


@noinline
def list_links(pattern: Pattern, search: Search, store: Store, slot: Slot, arc: Arc) -> int:
    """List a taken slot, however large, and count the links that this reads."""
    view, near, entries = pattern.view, slot.near, 0
    if adjacency.is_hub(store.adjacency, near):
        first, last = groups_for(view, arc.edge, arc.ways)
        entries = adjacency.rough_count(store.adjacency, near, first, last)
    is_long = entries >= pattern.least_links_to_defer
    scans_tags = arc.has_tags and not (is_long and _follows_better(view, arc, near))
    count = _scan_tags(pattern, search, store, slot, arc) if scans_tags else -1
    if count < 0:
        return _follow(pattern, search, store, slot, arc)
    if is_long:
        search.work += entries // _TAGS_PER_LINK
        _note_scan(pattern, store, arc, near, count + entries // _TAGS_PER_LINK, slot.total)
    return count


@noinline
def links_between(
    pattern: Pattern, search: Search, store: Store, arc: Arc, near: int, far: int
) -> int:
    """Fill `search.links` with an arc's edges between two nodes, and count them."""
    links, kept = search.links, 0
    if _goes_by_time(pattern, store, arc, near):
        view, (first, last) = pattern.view, _period(search, store, arc)
        follow_during(view, store, arc.edge, arc.ways, near, ANY_FAR_END, far, first, last, links)
    else:
        follow(pattern.view, store, arc.edge, arc.ways, near, far, links)
    search.work += 1 + len(links)
    for at in range(len(links)):
        edge = links[kept].edge = links[at].edge
        kept += edge != _barred_edge(search, arc) and (
            arc.guards == 0 or _passes_guards(pattern, search, store, arc, far, edge)
        )
    return kept


@noinline
def count_links(pattern: Pattern, search: Search, store: Store, slot: Slot, far: int) -> int:
    """As `links_between`, for a taken slot that is deferred, and a node that is not tested yet."""
    arc = search.arcs[slot.arc]
    count = links_between(pattern, search, store, arc, slot.near, far)
    return count if count != 0 and _suits(pattern, search, store, arc, slot.near, far) else 0


@kernel
def _take_any(pattern: Pattern, search: Search, store: Store, slot: Slot, arc: Arc) -> None:
    """Take a slot from a node that is large or irregular, or by an arc that has more tests."""
    view = pattern.view
    if adjacency.is_hub(store.adjacency, slot.near):
        slot.size = rough_count(view, store, arc.edge, arc.ways, slot.near, _toward(view, arc))
        if _goes_by_time(pattern, store, arc, slot.near):
            first, last = _period(search, store, arc)
            slot.size = min(
                slot.size, count_during(view, arc.edge, arc.ways, slot.near, first, last)
            )
        slot.is_deferred = slot.size >= pattern.least_links_to_defer
        if slot.is_deferred:
            slot.total = UNKNOWN_TOTAL
            return
    list_links(pattern, search, store, slot, arc)


@inlined
def take(pattern: Pattern, search: Search, store: Store, slot: Slot, arc: Arc, node: int) -> None:
    run, words, slot.near = store.adjacency.first[node], store.adjacency.columns.words, node
    tags, either_way = 4 * UNIT * run.start, arc.ways == EITHER_WAY
    is_simple = (run.flags | _ALWAYS) & arc.obstacles == 0 and run.size <= BYTE_LANES
    if is_simple and arc.unknown_tag != NO_TAG:
        is_simple = equal_bytes(words, tags, arc.unknown_tag, either_way) & low_bits(run.size) == 0
    if not is_simple:
        _take_any(pattern, search, store, slot, arc)
        return
    found = equal_bytes(words, tags, arc.tag, either_way) & low_bits(run.size)
    start = runs.neighbours_start(run)
    if run.epoch == store.epoch:
        but = _barred_edge(search, arc)
        found = _present(store, start + run.room, found, pattern.view.stamp, but)
    slot.size = slot.total = count_bits(found)
    if arc.may_borrow and (found + (found & -found)) & found == 0:
        slot.first, slot.stride = start + lowest_bit(found | 1 << 63) * (found != 0), run.room
        slot.is_borrowed, slot.is_weighted, slot.is_deferred = True, False, False
        return
    open_slot(search, slot, BYTE_LANES, 0)
    _compress(search, store, slot.first, start, found)
    if not arc.sums:
        _compress(search, store, slot.first + slot.stride, start + run.room, found)
