"""Take a node's neighbours into a slot, and look an element up in a slot.

Vector compares on the tags of the node's list find the entries that an arc wants. If those lie side
by side, need no other test and are all there as of the stamp, the slot borrows them in place.
Otherwise they are copied, *sifted* by the remaining tests, and *merged* if a neighbour may repeat.
Invariant: a slot that is listed has exactly the arc's neighbours as of the view's stamp.
Cost: one compare for each 64 entries of the list, and then linear in the entries that are copied.
"""

from fyke.language.paths import EITHER_WAY, FORWARD
from fyke.matchers.subgraph.guards import test_guards
from fyke.matchers.subgraph.planned.plan import UNKNOWN_TOTAL, Arc, Pattern, Search, Slot
from fyke.native import Int32, Vec, inlined, kernel, noinline
from fyke.native.lanes import BYTE_LANES, LANES, compress_lanes, equal_bytes
from fyke.native.machine import (
    LOW_HALF,
    count_bits,
    low_bits,
    lowest_bit,
    shift_right,
)
from fyke.native.slices import SLACK, UNSORTED, copies_in, merge_runs, place_in, places_for
from fyke.store import adjacency, runs
from fyke.store.adjacency import HUB
from fyke.store.model import Store, exists_at, may_be_stamped
from fyke.store.runs import NO_TAG, UNIT, WIDE, Run
from fyke.store.summaries import MUTUAL, PARALLEL, UNKNOWN_LABELS
from fyke.views import candidate_filter
from fyke.views.candidate_filter import labelled_for
from fyke.views.filtered import ANY_FAR_END
from fyke.views.filtering import note_scan
from fyke.views.links import follow, follow_toward, groups_for, is_usable, rough_count
from fyke.views.view import failing_nodes, type_fits

_ALWAYS = 128  # A flag that every node is taken to have.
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
        tests_edges = view.has_window or view.conditional_edges >> arc.edge & 1 != 0
        arc.is_sifted = tests_edges or arc.tests_target or arc.bars_node or arc.guards != 0
        known, unknown = arc.first_unknown - arc.first_tag, arc.stop_tag - arc.first_unknown
        is_simple = known == 1 and unknown <= 1 and not (arc.is_sifted or arc.has_several_types)
        is_apart = arc.ways == EITHER_WAY or _has_other_labels(search, store, arc)
        arc.may_borrow = search.may_borrow and not is_apart
        arc.obstacles = HUB | WIDE | arc.repeats if is_simple else _ALWAYS
        arc.tag = search.tags[arc.first_tag] if is_simple else NO_TAG
        arc.unknown_tag = search.tags[arc.first_unknown] if is_simple and unknown else NO_TAG


@inlined
def words_of(search: Search, store: Store, slot: Slot) -> Vec[Int32]:
    return store.adjacency.columns.words if slot.is_borrowed else search.words


@inlined
def weight_at(search: Search, slot: Slot, index: int) -> int:
    return search.weights[(slot.first >> 1) + index] if slot.is_weighted else 1


@noinline
def _move(search: Search, slot: Slot, count: int, kept: int) -> None:
    """Give a slot a larger home, and move its first `kept` nodes and edges there."""
    words, home, room = search.words, len(search.words) - SLACK, 2 * count + LANES
    words.stretch(home + 2 * room + SLACK)
    words.copy(home, words, slot.home, kept)
    words.copy(home + room, words, slot.home + slot.room, kept)
    slot.home, slot.room = home, room


@inlined
def open_slot(search: Search, slot: Slot, count: int, kept: int) -> None:
    """Make a slot its own, with room for `count` nodes, and keep the first `kept` of them."""
    if count + LANES > slot.room:  # Vectors are written whole.
        _move(search, slot, count, kept)
    slot.first, slot.stride = slot.home, slot.room
    slot.is_borrowed = slot.is_weighted = slot.is_deferred = False


@inlined
def begin_weights(search: Search, slot: Slot) -> int:
    """Make room for the weights of a slot that is its own, and return where they start."""
    search.weights.stretch(len(search.words) >> 1)
    return slot.home >> 1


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
        compress_lanes(search.words, to, store.adjacency.columns.words, start, found)
        to, start = to + count_bits(found & (1 << LANES) - 1), start + LANES
        found = shift_right(found, LANES)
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


@noinline
def _sift(pattern: Pattern, search: Search, store: Store, slot: Slot, arc: Arc) -> None:
    words, kept = search.words, slot.first
    for at in range(slot.first, slot.first + slot.size):
        far, edge = words[at], words[at + slot.stride]
        words[kept], words[kept + slot.stride] = far, edge
        kept += (
            _is_in_view(pattern, store, arc, edge)
            and _suits(pattern, search, store, arc, slot.near, far)
            and (arc.guards == 0 or _passes_guards(pattern, search, store, arc, far, edge))
        )
    search.work += slot.size >> 1
    slot.size = slot.total = kept - slot.first


@inlined
def _is_in_view(pattern: Pattern, store: Store, arc: Arc, edge: int) -> bool:
    view = pattern.view
    if not view.has_window and view.conditional_edges >> arc.edge & 1 == 0:
        return True
    if arc.has_several_types:
        return is_usable(view, store, arc.edge, edge, store.edges[edge].type)
    return is_usable(
        view, store, arc.edge, edge, view.symbols[view.edge_tests[arc.edge].names.first]
    )


@noinline
def _merge(search: Search, slot: Slot, arc: Arc) -> None:
    """Sort a slot's links, and keep each neighbour once, or each edge once if it is by edge."""
    words, keys, first, stride = search.words, search.keys, slot.first, slot.stride
    keys.stretch(slot.size)
    for at in range(slot.size):
        keys[at] = words[first + at] << 32 | words[first + stride + at]
    merge_runs(keys, search.spare)
    weights, size, total, last = begin_weights(search, slot), 0, 0, 0
    for at in range(len(keys)):
        if keys[at] >> 32 != last >> 32 or (arc.by_edge and keys[at] != last):
            words[first + size], words[first + stride + size] = keys[at] >> 32, keys[at] & LOW_HALF
            search.weights[weights + size] = 1
            size, total = size + 1, total + 1
        elif keys[at] != last:  # A loop is in its node's list twice.
            words[first + stride + size - 1] = 0
            search.weights[weights + size - 1] += arc.sums
            total += arc.sums
        last = keys[at]
    search.work += slot.size >> 2
    slot.size, slot.total, slot.is_weighted = size, total, total != size


@noinline
def list_links(pattern: Pattern, search: Search, store: Store, slot: Slot) -> int:
    """List a taken slot through the view, which may have a filtered list. Count the links read."""
    view, arc, links = pattern.view, search.arcs[slot.arc], search.links
    # A filtered list for the target tests the target's condition, which this arc may not want.
    is_whole = arc.tests_target or view.conditional_nodes >> arc.target & 1 == 0
    toward = arc.target + 1 if is_whole else ANY_FAR_END
    follow_toward(view, store, arc.edge, arc.ways, slot.near, toward, links)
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
    if len(links) >= pattern.least_links_to_filter and is_whole:
        test = view.node_tests[arc.target]
        is_picky = test.names.first != test.names.stop or arc.tests_target
        if is_picky and view.slow_nodes >> arc.target & 1 == 0:
            note_scan(
                view, store, slot.near, arc.edge, arc.ways, toward, False, len(links), fitting
            )
    return len(links)


@noinline
def links_between(
    pattern: Pattern, search: Search, store: Store, arc: Arc, near: int, far: int
) -> int:
    """Fill `search.links` with an arc's edges between two nodes, and count them."""
    links, kept = search.links, 0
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


@noinline
def _take_any(pattern: Pattern, search: Search, store: Store, slot: Slot, arc: Arc) -> None:
    """Take a slot from a node that is large or irregular, or by an arc that has more tests."""
    lists, view, node = store.adjacency, pattern.view, slot.near
    header, (first, last) = lists.first[node], groups_for(view, arc.edge, arc.ways)
    if header.flags & HUB:
        is_whole = arc.tests_target or view.conditional_nodes >> arc.target & 1 == 0
        toward = arc.target + 1 if is_whole else ANY_FAR_END
        slot.size = rough_count(view, store, arc.edge, arc.ways, node, toward)
        slot.is_deferred = slot.size >= pattern.least_links_to_defer
        if slot.is_deferred:
            slot.total = UNKNOWN_TOTAL
            return
    is_short = header.flags & HUB == 0 or (
        adjacency.rough_count(lists, node, first, last) < pattern.least_links_to_defer
    )
    if not (is_short and arc.has_tags):
        list_links(pattern, search, store, slot)
        return
    size, run, unknown = 0, adjacency.run_for(lists, node, first << 32, 0), 0
    is_touched = header.epoch == store.epoch or arc.bars_edge  # An expiry touches no list.
    while run.flags & WIDE == 0:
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
            slot.size = slot.total = size
            search.work += size >> 2
            if arc.is_sifted or unknown != 0 or header.flags & PARALLEL:
                _sift(pattern, search, store, slot, arc)
            may_repeat = header.flags & arc.repeats != 0 or arc.has_several_types
            if slot.size > UNSORTED or (may_repeat and slot.size > 1):
                _merge(search, slot, arc)
            return
    list_links(pattern, search, store, slot)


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


@noinline
def _weight_of_other(search: Search, store: Store, slot: Slot, node: int) -> int:
    at = place_in(words_of(search, store, slot), slot.first, slot.size, node)
    return weight_at(search, slot, at - slot.first) if at >= 0 else 0


@inlined
def weight_of(search: Search, store: Store, slot: Slot, node: int) -> int:
    """Return a node's weight in a listed slot, or zero if it is not there."""
    if slot.is_weighted:
        return _weight_of_other(search, store, slot, node)
    return copies_in(words_of(search, store, slot), slot.first, slot.size, node)


@kernel
def has_edge(search: Search, store: Store, slot: Slot, one: int, other: int, edge: int) -> bool:
    """Whether a listed slot that is by edge has an edge with these two ends."""
    words = words_of(search, store, slot)
    if slot.near != one and slot.near != other:
        return False
    if slot.size <= UNSORTED:
        return copies_in(words, slot.first + slot.stride, slot.size, edge) != 0
    first, stop = places_for(words, slot.first, slot.size, one + other - slot.near)
    return copies_in(words, first + slot.stride, stop - first, edge) != 0
