"""Run a plan: extend a partial match to every complete match, by backtracking.

Entering a level lists its options. Trying an option binds it, tests the level's guards and runs its
operations, and then enters the next level. Each dead end has a *failing set*: the variables whose
bindings caused it. A choice outside that set would meet the same dead end with any other option, so
its remaining options are skipped.

The plan's order is fixed, except near hubs. If a level's slot is large, and another vertex that
could come next has a far smaller one, the search takes a *detour* to that vertex.

Invariant: the frames and `entering` are the whole state, so a search can pause at any option.
Cost: exponential in the pattern at worst, as the number of matches is.
Source: the failing sets of Han et al., "Efficient Subgraph Matching", SIGMOD 2019.
"""

from fyke.matchers.subgraph.guards import test_guards
from fyke.matchers.subgraph.planned import counting, taking
from fyke.matchers.subgraph.planned.intersections import intersect, list_deferred
from fyke.matchers.subgraph.planned.plan import (
    ANY_EDGE,
    EDGE,
    END,
    ENTRANCE,
    EVERYTHING,
    FORK,
    INTERSECT,
    NO_SLOT,
    TAKE,
    UNPLANNED,
    VERTEX,
    Frame,
    Level,
    Pattern,
    Search,
)
from fyke.matchers.subgraph.planned.prefetching import (
    OPTIONS_AHEAD,
    look_ahead,
    prefetch_neighbours,
)
from fyke.matchers.subgraph.planned.slots import weight_at, words_of
from fyke.native import inlined, kernel, noinline, shared
from fyke.native.lanes import LANES, equal_lanes
from fyke.native.machine import capped_product, capped_sum, lowest_bit
from fyke.native.slices import SLACK, place_in
from fyke.store.model import Store
from fyke.store.summaries import UNKNOWN_LABELS, signature_of
from fyke.views.matches import Matches, add_count, must_pause, open_match
from fyke.views.view import node_passes

_OPEN = 0  # In place of a failing set, while the partial match may still be extended.
_NODES_AT_A_TIME = 64
_LEAST_TO_COUNT = 4  # Fewer options are bound sooner than one more vertex is counted.
_DETOUR_GAIN = 2  # How many times smaller another vertex's slot must be.
_MOST_WORDS = 1 << 18  # The slots give back more memory than this between two seeds.


@inlined
def _holders(search: Search, node: int, rivals: int) -> int:
    """Return those of some vertices that are bound to a node."""
    found = equal_lanes(search.match, 0, node)
    if rivals >> LANES != 0:
        found |= equal_lanes(search.match, LANES, node) << LANES
    return found & rivals


@inlined
def _push_frame(search: Search, number: int, count: int, weight: int, failing_set: int) -> Frame:
    """Open a choice, with room for `count` options, and none in it yet."""
    first = search.frames[len(search.frames) - 1].stop
    search.frames.stretch(len(search.frames) + 1)
    search.options.stretch(first + count + 1)
    frame = search.frames[len(search.frames) - 1]
    frame.level, frame.first, frame.next, frame.stop = number, first, first, first
    frame.cursor, frame.weight, frame.failing_set = 0, weight, failing_set
    return frame


@inlined
def _least_costly(search: Search, level: Level, number: int, size: int) -> int:
    """Return the level of the detour to take, or the given level's own number."""
    for at in range(level.first, level.stop):
        detour = search.detours[at]
        other = _DETOUR_GAIN * search.slots[detour.slot].size
        number, size = (detour.level, other) if other < size else (number, size)
    return number


@inlined
def _list_nodes(
    pattern: Pattern, search: Search, store: Store, level: Level, number: int, weight: int
) -> None:
    slot = search.slots[level.slot]
    if slot.is_deferred:
        list_deferred(pattern, search, store, slot)
    frame = _push_frame(search, number, slot.size, weight, slot.failing_set)
    words, first, stop, failing_set = words_of(search, store, slot), slot.first, frame.first, 0
    needs, rivals = pattern.filter.needs[level.place] if level.screens else 0, level.rivals
    for at in range(slot.size):
        node = search.options[stop].element = words[first + at]
        search.options[stop].weight = weight_at(search, slot, at)
        holders = _holders(search, node, rivals) if rivals != 0 else 0
        lacking = needs & ~signature_of(store, node) if level.screens else 0
        stop, failing_set = stop + (holders | lacking == 0), failing_set | holders
    frame.stop, frame.failing_set = stop, frame.failing_set | failing_set
    search.work += slot.size >> 3
    is_prefetched = search.levels[search.frames[len(search.frames) - 2].level].looks_ahead
    if level.screens and not is_prefetched:
        for at in range(frame.first, min(stop, frame.first + OPTIONS_AHEAD)):
            prefetch_neighbours(store, search.options[at].element)


@noinline
def _list_more_nodes(pattern: Pattern, search: Search, store: Store, frame: Frame) -> None:
    """Give an entrance its next options. Its cursor is zero once it has seen every node."""
    vertex, rivals = search.levels[frame.level].place, search.levels[frame.level].rivals
    barred = search.changed_node if search.earlier_vertices >> vertex & 1 else 0
    needs, stop = (
        pattern.filter.needs[vertex],
        min(frame.cursor + _NODES_AT_A_TIME, len(store.nodes)),
    )
    search.options.stretch(frame.first + _NODES_AT_A_TIME)
    frame.next = frame.stop = frame.first
    for node in range(frame.cursor, stop):
        labels = store.known_labels[node]
        is_likely = labels == UNKNOWN_LABELS or pattern.filter.by_labels[labels] >> vertex & 1 != 0
        is_likely &= needs & ~signature_of(store, node) == 0
        if is_likely and node != barred and _holders(search, node, rivals) == 0:
            search.options[frame.stop].element, search.options[frame.stop].weight = node, 1
            frame.stop += node_passes(pattern.view, store, vertex, node)
    frame.cursor = stop if stop < len(store.nodes) else 0
    search.work += _NODES_AT_A_TIME


@inlined
def _is_taken(pattern: Pattern, search: Search, rivals: int, edge: int) -> bool:
    is_taken = False
    while rivals != 0:
        is_taken |= search.match[pattern.vertex_count + lowest_bit(rivals)] == edge
        rivals &= rivals - 1
    return is_taken


@inlined
def _only_edge(search: Search, store: Store, level: Level) -> int:
    """Return the edge that a level's slot has for the far node, or zero if it does not know one."""
    slot = search.slots[level.slot]
    if level.slot == NO_SLOT or slot.is_deferred:
        return 0
    words = words_of(search, store, slot)
    return words[place_in(words, slot.first, slot.size, search.match[level.far]) + slot.stride]


@noinline
def _list_edges(
    pattern: Pattern, search: Search, store: Store, level: Level, number: int, weight: int
) -> None:
    near, far = search.match[level.near], search.match[level.far]
    count = taking.links_between(pattern, search, store, search.arcs[level.arc], near, far)
    frame = _push_frame(search, number, count, weight, 1 << level.near | 1 << level.far)
    for at in range(count):
        option = search.options[frame.stop]
        option.element, option.weight = search.links[at].edge, 1
        frame.stop += not _is_taken(pattern, search, level.rivals, option.element)
    arc = search.arcs[level.arc]
    if frame.stop - frame.first < count or arc.guards != 0 or arc.first_bound != arc.stop_bound:
        frame.failing_set = EVERYTHING


@noinline
def _are_fit(pattern: Pattern, search: Search, store: Store, vertices: int) -> bool:
    """Whether the nodes that a caller has bound can stand for their vertices."""
    rest, are_fit = vertices, True
    while rest != 0:
        vertex = lowest_bit(rest)
        rest &= rest - 1
        node = search.match[vertex]
        is_repeated = pattern.has_distinct_nodes and _holders(search, node, rest) != 0
        are_fit &= not is_repeated and node_passes(pattern.view, store, vertex, node)
    return are_fit


@inlined
def _run(pattern: Pattern, search: Search, store: Store, level: Level) -> int:
    """Test a level's guards and run its operations. Return a failing set, or `_OPEN`."""
    if level.guards != 0:
        passes, work = test_guards(pattern.view, store, pattern.guards, level.guards, search.match)
        search.work += work
        if not passes:
            return EVERYTHING
    for at in range(level.first_operation, level.stop_operation):
        operation = search.operations[at]
        slot = search.slots[operation.slot]
        if operation.kind == TAKE:
            arc, node = search.arcs[operation.right], search.match[operation.left]
            taking.take(pattern, search, store, slot, arc, node)
            total = slot.total
        elif operation.kind == INTERSECT:
            left, right = search.slots[operation.left], search.slots[operation.right]
            intersect(pattern, search, store, slot, left, right)
            total = slot.total
        else:
            total = search.tallies[operation.left] if operation.left != 0 else slot.total
        if operation.register != 0:
            if total != 0:
                total = counting.tally(pattern, search, store, slot, total, operation.rivals)
            search.tallies[operation.register] = total
        if total == 0 and operation.is_needed:
            return operation.failing_set
    return _OPEN


@inlined
def _write_match(pattern: Pattern, search: Search, matches: Matches, copy: int) -> None:
    """Report the match, as carried by one of its seed's symmetries. The first is the identity."""
    places, elements = pattern.place_count, matches.elements
    open_match(matches, pattern.view.stamp, search.diff, search.two_way)
    start, image = len(elements), search.first_image + (copy - 1) * places
    elements.extend(search.match, 0, places)
    for place in range(places if copy > 0 else 0):
        elements[start + pattern.images[image + place]] = search.match[place]


@inlined
def _is_in_order(pattern: Pattern, search: Search, store: Store, copy: int) -> bool:
    """Whether the match, as carried by one of its seed's symmetries, passes the late guards."""
    image = search.first_image + (copy - 1) * pattern.place_count
    for vertex in range(pattern.vertex_count):
        search.image[pattern.images[image + vertex] if copy > 0 else vertex] = search.match[vertex]
    return test_guards(pattern.view, store, pattern.guards, search.late_guards, search.image)[0]


@noinline
def _copies_in_order(pattern: Pattern, search: Search, store: Store) -> int:
    count = 0
    for copy in range(search.copies):
        count += _is_in_order(pattern, search, store, copy)
    return count


@inlined
def _copies(pattern: Pattern, search: Search, store: Store) -> int:
    return search.copies if search.late_guards == 0 else _copies_in_order(pattern, search, store)


@noinline
def _report(
    pattern: Pattern, search: Search, store: Store, matches: Matches, number: int, ways: int
) -> None:
    """List a match that stands for this many, apart from symmetries."""
    found, count = matches.found, capped_product(ways, search.copies)
    if not pattern.weighs or search.late_guards != 0:
        before = len(found)
        for copy in range(search.copies):
            if search.late_guards == 0 or _is_in_order(pattern, search, store, copy):
                _write_match(pattern, search, matches, copy)
                found[len(found) - 1].weight = ways if pattern.weighs else 1
        if ways > 1 and len(found) > before and not pattern.weighs:
            # There may be too many to report without a pause.
            _push_frame(search, number, 0, 1, EVERYTHING).cursor = ways - 1
        return
    if pattern.is_unread and len(found) > 0:
        last = found[len(found) - 1]
        if last.stamp == pattern.view.stamp and last.diff == search.diff:
            last.weight = capped_sum(last.weight, count)
            return
    _write_match(pattern, search, matches, 0)
    found[len(found) - 1].weight = count


@inlined
def _note_outcome(search: Search, failing_set: int) -> None:
    """Tell the latest choice how its option has ended."""
    frame = search.frames[len(search.frames) - 1]
    level = search.levels[frame.level]
    frame.failing_set |= failing_set
    if failing_set & (ANY_EDGE if level.kind >= EDGE else 1 << level.place) == 0:
        frame.next, frame.cursor, frame.failing_set = frame.stop, 0, failing_set


@kernel
def begin(search: Search, root: int) -> None:
    """Prepare to search from a root level, whose variables the caller binds."""
    search.entering, search.weight, search.copies, search.earlier_vertices = root, 1, 1, 0
    search.late_guards = 0
    if len(search.words) > _MOST_WORDS:
        search.words.truncate(SLACK)
        search.weights.free()
        search.options.truncate(0)
        for number in range(len(search.slots)):
            search.slots[number].home = search.slots[number].room = 0


@kernel
def is_under_way(search: Search) -> bool:
    return search.entering != 0 or len(search.frames) > 1


@inlined
def _charge(search: Search, matches: Matches) -> None:
    matches.work_left -= 1 + search.work
    search.fruitless_work += 1 + search.work
    search.work = 0


@inlined
def _advance(pattern: Pattern, search: Search, store: Store, frame: Frame, level: Level) -> int:
    """Bind a frame's next option, and return its weight."""
    if frame.next + OPTIONS_AHEAD < frame.stop and level.screens:
        prefetch_neighbours(store, search.options[frame.next + OPTIONS_AHEAD].element)
    if level.looks_ahead and (frame.next - frame.first) % OPTIONS_AHEAD == 0:
        look_ahead(pattern, search, store, frame, level)
    option, frame.next = search.options[frame.next], frame.next + 1
    search.match[level.place] = option.element
    return option.weight


@noinline
def _count_on(pattern: Pattern, search: Search, store: Store, frame: Frame, most_work: int) -> int:
    """Count the matches through the last choice's next options. A count spends most time here.

    It stops after an option whose count is too large, with `entering` set to go on from there.
    """
    level, count, first, failing_set = search.levels[frame.level], 0, frame.next, 0
    end, stop = search.levels[level.next], min(frame.stop, frame.next + most_work)
    while frame.next < stop and search.work < most_work:
        weight = _advance(pattern, search, store, frame, level)
        outcome = _run(pattern, search, store, level)
        if outcome == _OPEN:
            ways, outcome = counting.count_ways(pattern, search, store, end), EVERYTHING
            if ways == counting.TOO_LARGE:
                search.entering, search.weight = end.next, capped_product(frame.weight, weight)
                break
            if search.late_guards != 0:
                ways = capped_product(ways, _copies_in_order(pattern, search, store))
            count = capped_sum(count, capped_product(ways, weight))
        failing_set |= outcome
    frame.failing_set |= failing_set
    search.work += frame.next - first
    search.partial_matches += frame.next - first
    search.has_found |= count != 0
    copies = search.copies if search.late_guards == 0 else 1
    return capped_product(count, capped_product(frame.weight, copies))


@shared
def resume(pattern: Pattern, search: Search, store: Store, matches: Matches) -> bool:
    """Go on with a search, and return whether it has ended. The first frame is never a choice."""
    frames, number, weight = search.frames, search.entering, search.weight
    while True:
        level = search.levels[number]
        if number == 0:  # Try the latest choice's next option.
            frame = frames[len(frames) - 1]
            level = search.levels[frame.level]
            if frame.next == frame.stop and frame.cursor == 0:
                if len(frames) == 1:
                    break
                _note_outcome(search, frames.pop().failing_set)
                continue
            if must_pause(matches):
                search.entering = 0
                return False
            _charge(search, matches)
            if frame.next == frame.stop:
                if level.kind == ENTRANCE:
                    _list_more_nodes(pattern, search, store, frame)
                else:
                    frame.cursor -= 1
                    _report(pattern, search, store, matches, frame.level, 1)
                continue
            if search.is_counting and search.levels[level.next].kind == END:
                search.entering = 0
                count = _count_on(pattern, search, store, frame, max(1, matches.work_left))
                add_count(matches, count, search.diff)
                number, weight = search.entering, search.weight
                continue
            weight = capped_product(frame.weight, _advance(pattern, search, store, frame, level))
        elif level.kind == VERTEX:
            size, other = search.slots[level.slot].size, number
            if size >= pattern.least_options_to_switch:
                other = _least_costly(search, level, number, size)
            if other == number:
                _list_nodes(pattern, search, store, level, number, weight)
            number = 0 if other == number else other
            continue
        elif level.kind == END:
            ways = counting.count_ways(pattern, search, store, level)
            if ways == counting.TOO_LARGE:
                number = level.next
                continue
            ways, search.has_found = capped_product(ways, weight), search.has_found | (ways != 0)
            _note_outcome(search, EVERYTHING)
            if search.is_counting:
                add_count(
                    matches, capped_product(ways, _copies(pattern, search, store)), search.diff
                )
            elif ways != 0:
                _report(pattern, search, store, matches, number, ways)
            number = 0
            continue
        elif level.kind == EDGE:
            edge = search.match[level.place] = _only_edge(search, store, level)
            if edge == 0 or _is_taken(pattern, search, level.rivals, edge):
                if edge == 0:
                    _list_edges(pattern, search, store, level, number, weight)
                else:
                    _note_outcome(search, EVERYTHING)
                number = 0
                continue
        elif level.kind == ENTRANCE:
            _push_frame(search, number, 0, weight, EVERYTHING).cursor, number = 1, 0
            continue
        elif level.kind == UNPLANNED:
            search.entering, search.weight = number, weight
            return False
        elif level.kind == FORK and search.slots[level.slot].size >= _LEAST_TO_COUNT:
            number = level.first
            continue
        elif level.bound != 0 and not _are_fit(pattern, search, store, level.bound):
            number = 0
            continue
        failing_set = _run(pattern, search, store, level)
        search.partial_matches += 1
        number = level.next if failing_set == _OPEN else 0
        if failing_set != _OPEN:
            _note_outcome(search, failing_set)
    _charge(search, matches)
    search.wasted += 0 if search.has_found else search.fruitless_work
    search.entering = search.fruitless_work = 0
    search.has_found = False
    return True
