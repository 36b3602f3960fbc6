"""Extend a partial match to every whole one, by backtracking over live pairs.

After each choice the next is, in this order: an edge whose ends are both bound; the vertex beside
the match with the fewest estimated candidates, unless it is isolated; the root of a part that has
no bound vertex; an isolated vertex. Parallel edges are separate choices.
Invariant: the stack of frames is the whole state, so the search can pause between any two choices.
Cost: exponential in the pattern at worst, as the number of matches is.
Paper: sections 5.1, 5.3 and 5.4, Algorithm 5.
"""

from fyke.expressions.evaluation import holds
from fyke.matchers.subgraph import isolated
from fyke.matchers.subgraph.candidates import add_extensions, narrowest_arc
from fyke.matchers.subgraph.dcs import Index, counter, prefetch_slot
from fyke.matchers.subgraph.pattern import EDGES, NODES, NOTHING
from fyke.matchers.subgraph.shelves import add_option, stock_arc, usable_links
from fyke.matchers.subgraph.state import NONE, Frame, Option, Search, is_bound
from fyke.native import kernel
from fyke.native.machine import INT_MAX, capped_product, lowest_bit
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store
from fyke.views.matches import Matches, add_count, must_pause, open_match
from fyke.views.slots import slot_of


@kernel
def reset(index: Index, search: Search) -> None:
    """Unbind everything."""
    pattern, progress = index.pattern, search.progress
    search.match.clear()
    search.match.resize(len(pattern.vertices) + len(pattern.arc_of_edge))
    search.slots.resize(len(pattern.vertices))
    search.shelves.resize(len(search.match))
    search.number += 1
    progress.bound = progress.frontier = progress.isolated = 0
    progress.touched = progress.closable = progress.bound_edges = 0
    progress.tested = progress.tested_edges = 0
    progress.factor = 1
    search.earlier_vertices = search.earlier_edges = 0


@kernel
def bind_vertex(index: Index, search: Search, vertex: int, node: int) -> bool:
    pattern, progress = index.pattern, search.progress
    if pattern.distinct == NODES and is_bound(search, 0, len(pattern.vertices), node):
        return False
    own = pattern.vertices[vertex]
    search.match[vertex], search.slots[vertex] = node, slot_of(index.slots, node)
    progress.bound |= 1 << vertex
    progress.frontier |= own.neighbours
    progress.closable |= own.edges & progress.touched | own.loops
    progress.touched |= own.edges
    return True


@kernel
def bind_edge(index: Index, search: Search, variable: int, edge: int) -> bool:
    first = len(index.pattern.vertices)
    if index.pattern.distinct != NOTHING and is_bound(search, first, len(search.match), edge):
        return False
    search.match[first + variable] = edge
    search.progress.closable &= ~(1 << variable)
    search.progress.bound_edges |= 1 << variable
    return True


@kernel
def _choose(search: Search, vertex: int, edge: int, first: int) -> None:
    """Make a choice of the options that were appended from `first` on."""
    if len(search.options) > first:
        frame = search.frames.add()
        frame.vertex, frame.edge, frame.before = vertex, edge, search.progress
        frame.first, frame.next, frame.stop = first, first, len(search.options)


@kernel
def _passes_guards(index: Index, search: Search, store: Store) -> bool:
    """Test the conditions whose last variable has just been bound."""
    progress, view = search.progress, index.view
    for number in range(len(index.pattern.guards)):
        guard = index.pattern.guards[number]
        is_bound_now = guard.vertices & ~progress.bound | guard.edges & ~progress.bound_edges == 0
        was_tested = guard.vertices & ~progress.tested | guard.edges & ~progress.tested_edges == 0
        if is_bound_now and not was_tested:
            search.work += guard.code.stop - guard.code.first
            if not holds(view.program, guard.code, store, search.match, 0, view.stamp):
                return False
    progress.tested, progress.tested_edges = progress.bound, progress.bound_edges
    return True


@kernel
def _note_isolated(index: Index, search: Search, store: Store) -> bool:
    """Note the vertices that have become isolated, and say whether each still has an option."""
    pattern, progress = index.pattern, search.progress
    unseen = progress.frontier & ~progress.bound & ~progress.isolated
    while unseen != 0:
        vertex = lowest_bit(unseen)
        unseen &= unseen - 1
        own = pattern.vertices[vertex]
        if own.neighbours & ~progress.bound == 0:
            progress.isolated |= 1 << vertex
            # A live pair has a live link by every arc, so a leaf seldom fails, and can wait.
            if own.stop_arc - own.first_arc > 1:
                isolated.stock(index, search, store, vertex)
                if isolated.free_weight(index, search, store, search.shelves[vertex]) == 0:
                    return False
    return True


@kernel
def _narrowest(index: Index, search: Search, vertices: int) -> int:
    """The arc with the fewest live links that leads from a bound vertex to one of these."""
    best, fewest = NONE, INT_MAX
    while vertices != 0:
        arc, links = narrowest_arc(index, search, lowest_bit(vertices))
        vertices &= vertices - 1
        if links < fewest:
            best, fewest = arc, links
    return best


@kernel
def _start_part(index: Index, search: Search, unreached: int) -> None:
    """Choose among the live nodes of the root of a part that the match has not entered."""
    pattern, first, root = index.pattern, len(search.options), NONE
    roots = pattern.roots & unreached
    while roots != 0:
        root = lowest_bit(roots)
        roots &= roots - 1
        if counter(index, 0, pattern.vertices[root].chain) == 0:
            return
    barred = search.changed_node if search.earlier_vertices >> root & 1 else 0
    slot = counter(index, 0, pattern.vertices[root].chain)
    while slot != 0:
        if index.slots.nodes[slot] != barred:
            add_option(search.options, index.slots.nodes[slot], 0)
        slot = counter(index, slot, pattern.vertices[root].chain)
    _choose(search, root, NONE, first)


@kernel
def _finish(index: Index, search: Search, store: Store, matches: Matches, vertices: int) -> None:
    """Count the ways to bind the isolated vertices that are left, or choose for one of them."""
    rest, uncountable, size = vertices, 0, 0
    while rest != 0:
        vertex = lowest_bit(rest)
        rest &= rest - 1
        uncountable |= (not index.pattern.vertices[vertex].countable) << vertex
        size += 1
    if search.counting and uncountable == 0 and size <= isolated.MOST_COUNTED:
        count = isolated.count_completions(index, search, store, vertices)
        add_count(matches, capped_product(count, search.progress.factor), search.diff)
        return
    arc = _narrowest(index, search, uncountable if search.counting and uncountable else vertices)
    vertex, first = index.pattern.arcs[arc].target, len(search.options)
    shelf = search.shelves[isolated.shelf_of(index, search, store, vertex)]
    stock_arc(index, search, store, shelf)
    search.options.extend(search.shelved, shelf.first, shelf.stop - shelf.first)
    _choose(search, vertex, index.pattern.arcs[shelf.arc].edge, first)


@kernel
def _descend(index: Index, search: Search, store: Store, matches: Matches) -> None:
    """Report the match if it is whole, or else open its next choice."""
    pattern, progress, first = index.pattern, search.progress, len(search.options)
    if not (_passes_guards(index, search, store) and _note_isolated(index, search, store)):
        return
    unbound = ((1 << len(pattern.vertices)) - 1) & ~progress.bound
    extendable = unbound & progress.frontier & ~progress.isolated
    if progress.closable != 0:
        arc = pattern.arcs[pattern.arc_of_edge[lowest_bit(progress.closable)]]
        for at in range(usable_links(index, search, store, arc, search.match[arc.target])):
            add_option(search.options, 0, search.links[at].edge)
        _choose(search, NONE, arc.edge, first)
    elif extendable != 0:
        number = _narrowest(index, search, extendable)
        add_extensions(index, search, store, number)
        _choose(search, pattern.arcs[number].target, pattern.arcs[number].edge, first)
    elif unbound & ~progress.isolated != 0:
        _start_part(index, search, unbound & ~progress.isolated)
    elif unbound != 0:
        _finish(index, search, store, matches, unbound)
    elif search.counting:
        add_count(matches, progress.factor, search.diff)
    else:
        open_match(matches, index.view.stamp, search.diff, search.two_way)
        matches.elements.extend(search.match, 0, len(search.match))


@kernel
def begin(search: Search) -> None:
    """Have `resume` extend what is bound now."""
    add_option(search.options, 0, 0)
    _choose(search, NONE, NONE, 0)


@kernel
def _take(index: Index, search: Search, frame: Frame, option: Option) -> bool:
    if frame.vertex != NONE:
        if not bind_vertex(index, search, frame.vertex, option.node):
            return False
        own = index.pattern.vertices[frame.vertex]
        if search.counting and own.countable and index.pattern.distinct != EDGES:
            # Nothing else wants its edges, so their number will do.
            search.progress.closable &= ~own.edges
            search.progress.factor = capped_product(search.progress.factor, option.weight)
            return True
    return frame.edge == NONE or bind_edge(index, search, frame.edge, option.edge)


@kernel
def _prefetch(index: Index, search: Search, store: Store, frame: Frame) -> None:
    """Start loading what the option being taken, and the two after it, will need."""
    if (
        frame.vertex != NONE
        and index.pattern.vertices[frame.vertex].neighbours & ~frame.before.bound
    ):
        first = frame.first if frame.next == frame.first + 1 else frame.next
        for at in range(first, min(frame.next + 1, frame.stop)):
            prefetch_list(store.adjacency, search.options[at].node)
            prefetch_slot(index, slot_of(index.slots, search.options[at].node))
        for at in range(first + 1, min(frame.next + 2, frame.stop)):
            store.adjacency.first.prefetch(search.options[at].node)
            index.slots.array.prefetch(search.options[at].node)


@kernel
def resume(index: Index, search: Search, store: Store, matches: Matches) -> bool:
    """Search on, and say whether the search has ended."""
    frames, vertices = search.frames, len(index.pattern.vertices)
    while len(frames) > 0:
        if must_pause(matches):
            return False
        matches.work_left -= 1 + search.work
        search.work = 0
        frame = frames[len(frames) - 1]
        search.progress = frame.before
        if frame.vertex != NONE:
            search.match[frame.vertex] = 0
        if frame.edge != NONE:
            search.match[vertices + frame.edge] = 0
        if frame.next == frame.stop:
            search.options.resize(frames.pop().first)
            continue
        frame.next += 1
        _prefetch(index, search, store, frame)
        if _take(index, search, frame, search.options[frame.next - 1]):
            _descend(index, search, store, matches)
    return True
