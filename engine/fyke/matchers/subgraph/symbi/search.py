"""Extend a partial match to every complete match, by backtracking.

The next choice is the first of these that exists: an edge whose ends are both bound; the vertex
next to the match with the smallest domain, unless it is isolated; the entrance of a part with no
bound vertex; an isolated vertex. Parallel edges are separate choices.
Each dead end has a failing set: the vertices whose bindings caused it. A vertex outside that set
would meet the same dead end with any other option, so its remaining options are skipped.
Invariant: the stack of frames is the whole state, so the search can pause between any two choices.
Cost: exponential in the pattern at worst, as the number of matches is.
Paper: sections 5.1, 5.3 and 5.4, Algorithm 5.
"""

from fyke.matchers.subgraph.symbi import domains, isolated, last_choice, parts
from fyke.matchers.subgraph.symbi.domains import domain_number, make_room, put_option
from fyke.matchers.subgraph.symbi.index import Index
from fyke.matchers.subgraph.symbi.local_index import AHEAD, ask_store, prefetch
from fyke.matchers.subgraph.symbi.pattern import NODES, NOTHING
from fyke.matchers.subgraph.symbi.state import (
    ALL,
    NONE,
    Domain,
    Frame,
    Search,
    holders,
    is_edge_bound,
    places_of,
)
from fyke.native import kernel, shared
from fyke.native.machine import INT_MAX, capped_product, capped_sum, count_bits, lowest_bit
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store
from fyke.views.matches import Matches, add_count, must_pause, open_match

_OPEN = 0  # In place of a failing set, while the outcome is not known.


@kernel
def _weigh(index: Index, search: Search, matches: Matches, count: int) -> None:
    found, stamp = matches.found, index.view.stamp
    if index.pattern.is_unread and len(found) > 0:
        last = found[len(found) - 1]
        if last.stamp == stamp and last.diff == search.diff:
            last.weight = capped_sum(last.weight, count)
            return
    open_match(matches, stamp, search.diff, search.two_way)
    matches.elements.extend(search.match, 0, places_of(index.pattern))
    found[len(found) - 1].weight = count


@kernel
def _list(index: Index, search: Search, matches: Matches) -> None:
    places, elements = places_of(index.pattern), matches.elements
    for copy in range(search.copies):
        open_match(matches, index.view.stamp, search.diff, search.two_way)
        start, image = len(elements), search.first_image + (copy - 1) * places
        elements.extend(search.match, 0, places)
        for place in range(places if copy > 0 else 0):
            elements[start + index.pattern.images[image + place]] = search.match[place]


@kernel
def report(index: Index, search: Search, matches: Matches, completions: int) -> None:
    """Report a match that has this many completions. In a plain listing it has one."""
    count = capped_product(completions, capped_product(search.progress.factor, search.copies))
    if search.counting:
        add_count(matches, count, search.diff)
    elif not index.pattern.weighs:
        _list(index, search, matches)
    elif count != 0:
        _weigh(index, search, matches, count)


@kernel
def reset(index: Index, search: Search) -> None:
    """Unbind everything."""
    pattern, progress = index.pattern, search.progress
    for at in range(len(pattern.vertices), places_of(pattern)):
        search.match[at] = 0
    progress.bound = progress.frontier = progress.touched = progress.applied = 0
    progress.closable = progress.bound_edges = search.earlier_vertices = search.earlier_edges = 0
    progress.untested, progress.factor, search.copies = ~(-1 << len(pattern.guards)), 1, 1
    search.shortcuts = pattern.counting if search.counting else pattern.reporting


@kernel
def bind_vertex(index: Index, search: Search, vertex: int, node: int) -> None:
    progress, shape = search.progress, index.pattern.vertices[vertex]
    search.match[vertex] = node
    progress.bound |= 1 << vertex
    progress.frontier |= shape.neighbours
    progress.applied |= shape.edges & progress.touched
    progress.closable |= shape.edges & progress.touched | shape.loops
    progress.touched |= shape.edges


@kernel
def bind_edge(index: Index, search: Search, variable: int, edge: int) -> None:
    search.match[len(index.pattern.vertices) + variable] = edge
    search.progress.closable &= ~(1 << variable)
    search.progress.bound_edges |= 1 << variable


@kernel
def _open(search: Search, vertex: int, edge: int, first: int, stop: int, failing_set: int) -> Frame:
    frame = search.frames.add()
    frame.vertex, frame.edge, frame.next, frame.stop = vertex, edge, first, stop
    frame.failing_set, frame.before = failing_set, search.progress
    return frame


@kernel
def _choose_vertex(index: Index, search: Search, store: Store, domain: Domain) -> None:
    if not domain.listed:
        domains.list_options(index, search, store, domain, False)
    arc, stop = index.pattern.arcs[domain.arc], domain.first + domain.size
    search.progress.untested &= ~domain.guards
    frame = _open(search, arc.target, arc.edge, domain.first, stop, domain.failing_set)
    if index.pattern.vertices[arc.target].neighbours & ~search.progress.bound:
        for at in range(domain.first, min(stop, domain.first + 4 * AHEAD)):
            store.adjacency.first.prefetch(search.options.nodes[at])
        for at in range(domain.first, min(stop, domain.first + AHEAD)):
            prefetch_list(store.adjacency, search.options.nodes[at])
        frame.is_last = last_choice.plan(index, search, store, frame)


@kernel
def _choose_edge(index: Index, search: Search, store: Store, variable: int) -> None:
    pattern = index.pattern
    arc = pattern.arcs[pattern.arc_of_edge[variable]]
    count = ask_store(index, search, store, arc, search.match[arc.target])
    domain = search.domains[len(pattern.arcs) + len(pattern.vertices) + variable]
    make_room(search, domain, count)
    for at in range(count):
        put_option(search, domain.first + at, 0, search.links[at].edge, 1)
    ends = 1 << arc.source | 1 << arc.target
    _open(search, NONE, variable, domain.first, domain.first + count, ends)


@kernel
def _smallest(index: Index, search: Search, vertices: int) -> tuple[int, int]:
    """Return the smallest domain (isolated vertices last), and the set of isolated vertices."""
    best, least, lone = NONE, INT_MAX, 0
    while vertices != 0:
        vertex = lowest_bit(vertices)
        vertices &= vertices - 1
        number = domain_number(index.pattern, search, vertex)
        is_lone = index.pattern.vertices[vertex].neighbours & ~search.progress.bound == 0
        is_counted = is_lone & (search.shortcuts.counted >> vertex & 1)
        rank = (is_lone + is_counted) << 32 | search.domains[number].size
        best, least = number if rank < least else best, min(rank, least)
        lone |= is_lone << vertex
    return best, lone


@kernel
def _descend(index: Index, search: Search, store: Store, matches: Matches) -> int:
    """Report a complete match, or else open its next choice. Return a failing set or `_OPEN`."""
    pattern, progress = index.pattern, search.progress
    due = domains.guards_within(pattern, progress.untested, progress.bound, progress.bound_edges)
    if due != 0 and not domains.passes_guards(index, search, store, due):
        return ALL
    progress.untested &= ~due
    # Guards may want the closable edges. Otherwise those can wait until no domain is empty.
    if progress.touched != progress.applied and (progress.closable == 0 or progress.untested == 0):
        failing_set = domains.narrow(index, search, store)
        if failing_set != _OPEN:
            return failing_set
    if progress.closable != 0:
        _choose_edge(index, search, store, lowest_bit(progress.closable))
        return _OPEN
    unbound = ((1 << len(pattern.vertices)) - 1) & ~progress.bound
    number, lone = _smallest(index, search, unbound & progress.frontier)
    if unbound == 0:
        report(index, search, matches, 1)
        return ALL
    if unbound & progress.frontier == lone and unbound != lone:
        vertex, cursor = parts.entrance(index, unbound & ~lone)
        _open(search, vertex, NONE, 0, 0, ALL).cursor = cursor
        return _OPEN
    is_counted = unbound & ~(lone & search.shortcuts.counted) == 0
    if is_counted and count_bits(unbound) <= isolated.MOST_COUNTED:
        report(index, search, matches, isolated.count_completions(index, search, store, unbound))
        return ALL
    _choose_vertex(index, search, store, search.domains[number])
    return _OPEN


@kernel
def _take(index: Index, search: Search, frame: Frame, at: int) -> int:
    """Bind an option and return `_OPEN`, or return the failing set that rules it out."""
    pattern, progress, edge = index.pattern, search.progress, search.options.edges[at]
    if frame.vertex != NONE:
        node, weight = search.options.nodes[at], search.weights[at]
        if pattern.distinct == NODES and holders(search, node) != 0:
            return holders(search, node) | 1 << frame.vertex
        bind_vertex(index, search, frame.vertex, node)
        may_weigh = search.counting or pattern.weighs or weight == 1
        if search.shortcuts.unlinked >> frame.vertex & 1 and may_weigh:
            progress.closable &= ~pattern.vertices[frame.vertex].edges
            progress.factor = capped_product(progress.factor, weight)
            return _OPEN
    if frame.edge != NONE:
        if pattern.distinct != NOTHING and is_edge_bound(pattern, search, edge):
            return ALL
        bind_edge(index, search, frame.edge, edge)
    return _OPEN


@kernel
def _note_outcome(frame: Frame, failing_set: int) -> None:
    frame.failing_set |= failing_set
    if frame.vertex != NONE and failing_set >> frame.vertex & 1 == 0:
        frame.next, frame.cursor, frame.failing_set = frame.stop, 0, failing_set


@kernel
def _step(index: Index, search: Search, store: Store, matches: Matches) -> bool:
    """Try the latest choice's next option, and return whether that has extended the match."""
    frames = search.frames
    frame, failing_set = frames[len(frames) - 1], _OPEN
    search.progress = frame.before
    if frame.edge != NONE:
        search.match[len(index.pattern.vertices) + frame.edge] = 0
    if frame.is_last and frame.next < frame.stop:
        count = last_choice.count_on(index, search, store, frame, matches.work_left)
        report(index, search, matches, count)
        frame.failing_set = ALL
    if frame.next < frame.stop:
        if frame.vertex != NONE:
            prefetch(search, store, frame)
        frame.next += 1
        failing_set = _take(index, search, frame, frame.next - 1)
        if failing_set == _OPEN:
            return True
    elif frame.cursor != 0:
        parts.refill(index, search, frame)
    else:
        failing_set = frames.pop().failing_set
    if failing_set != _OPEN and len(frames) > 0:
        _note_outcome(frames[len(frames) - 1], failing_set)
    return False


@shared
def resume(index: Index, search: Search, store: Store, matches: Matches, is_new: bool) -> bool:
    """Continue a search, or start it from what is bound if `is_new`. Return whether it ended."""
    frames = search.frames
    while is_new or len(frames) > 0:
        if not is_new and must_pause(matches):
            return False
        if is_new or _step(index, search, store, matches):
            search.partial_matches += 1
            failing_set = _descend(index, search, store, matches)
            if failing_set != _OPEN and len(frames) > 0:
                _note_outcome(frames[len(frames) - 1], failing_set)
        matches.work_left -= 1 + search.work
        search.work, is_new = 0, False
    return True
