"""Walk the log, and for each change search for the matches that it ends and those that it makes.

Several threads can claim changes from one backlog, each with a walk of its own. A join's look-ups
are searches from bound nodes, which come between the changes, in order of stamp.

Invariant: matches that end are searched for as of the stamp before the change, and new matches as
of the stamp after it. A match is thus found once: by its first element to leave, or its last to
arrive.
Cost: that of `seeds.select`, and then one search for each seed of a selected change.
"""

from fyke.matchers.subgraph.planned import prefetching, seeds, taking
from fyke.matchers.subgraph.planned.interpreter import begin, is_under_way, resume
from fyke.matchers.subgraph.planned.plan import Pattern, Search
from fyke.matchers.subgraph.planned.seeds import Seeds, Selected, seeds_for
from fyke.native import Struct, Vec, entry, inlined, kernel, noinline, struct
from fyke.native.machine import LOW_HALF, claim, leading_zeros, lowest_bit
from fyke.store.model import LogRecord, Store
from fyke.store.summaries import signature_of
from fyke.views import candidate_filter
from fyke.views.candidate_filter import candidate_for, linked_for
from fyke.views.filtering import cover
from fyke.views.look_ups import apply_look_up
from fyke.views.matches import COUNT, IGNORE, Matches, must_pause, next_look_up
from fyke.views.view import (
    edge_altered,
    edge_fits,
    edges_of,
    failing_nodes,
    forget_added,
    node_altered,
    node_fits,
)

_ONE_EDGE = 3  # The places of a pattern whose seeds are whole matches, and so read no list.


@struct
class Backlog(Struct):
    unclaimed: Vec[int]  # One shared counter: the stamp before the next unclaimed change.
    portion: int  # How many changes to take at a time.


@struct
class Walk(Struct):
    """How far a pattern's searches have come through the log."""

    seeds: Seeds
    selected: Vec[Selected]
    due: int
    is_under_way: bool
    current_stamp: int  # The stamp before the change that is being processed.
    spent: int  # All units of work so far.
    is_retracting: bool  # Whether the view is still before the current change.
    # The variables that the changed element fits before and after, and those that it alters.
    old_fits: int
    new_fits: int
    altered: int
    old_edge: int
    new_edge: int
    src: int  # The ends of the changed edge.
    dst: int
    # The seeds that are left: pattern edges, each way round, or else vertices.
    forward: int
    backward: int
    vertices: int


@inlined
def _has_next(pattern: Pattern, walk: Walk, store: Store, backlog: Backlog, stop: int) -> bool:
    """Claim and select changes until one is due, and say whether one is."""
    while walk.due == len(walk.selected):
        start = claim(backlog.unclaimed, 0, backlog.portion)
        if start >= stop:
            return False
        end, walk.due = min(start + backlog.portion, stop), 0
        seeds.select(pattern, walk.seeds, store, start, end, walk.selected)
    return True


@inlined
def _set_exact_seeds(pattern: Pattern, search: Search, walk: Walk, store: Store) -> None:
    """Take the seeds of the current change as it was selected. It only adds or only removes."""
    view, item, outline = (
        pattern.view,
        walk.selected[walk.due - 1],
        store.outlines[walk.current_stamp],
    )
    view.stamp = walk.current_stamp + outline.is_added
    cover(view, store, view.stamp, view.stamp)
    search.diff, search.two_way = 2 * outline.is_added - 1, False
    search.changed_edge, search.changed_node = outline.edge, 0
    walk.src, walk.dst = outline.src, outline.dst
    walk.forward, walk.backward = item.forward, item.backward


@inlined
def _examine(pattern: Pattern, walk: Walk, store: Store, record: LogRecord) -> bool:
    """Work out how the next change affects the view, and return whether it does at all."""
    view = pattern.view
    if record.node != 0:
        walk.old_fits = node_fits(view, store, record.node)
        view.stamp += 1
        walk.new_fits = node_fits(view, store, record.node)
        view.stamp -= 1
        walk.altered = node_altered(view, store, record) & walk.old_fits & walk.new_fits
        return walk.old_fits != walk.new_fits or walk.altered != 0
    walk.old_edge, walk.new_edge = edges_of(view, store, record)
    walk.old_fits = edge_fits(view, store, walk.old_edge)
    walk.new_fits = edge_fits(view, store, walk.new_edge)
    if walk.old_fits != walk.new_fits:
        return True
    return walk.old_fits != 0 and edge_altered(view, store, walk.old_edge, walk.new_edge)


@inlined
def _vertices_for(pattern: Pattern, store: Store, node: int) -> int:
    view = pattern.view
    vertices = candidate_for(pattern.filter, view, store, node)
    return vertices ^ failing_nodes(view, store, vertices & view.conditional_nodes, node)


@inlined
def _list_seeds(pattern: Pattern, search: Search, walk: Walk, store: Store, node: int) -> None:
    """List the seeds of the matches that the change ends, or of those that it makes."""
    fits, others = walk.old_fits, walk.new_fits
    fits, others = (fits, others) if walk.is_retracting else (others, fits)
    search.diff, search.changed_node = -1 if walk.is_retracting else 1, node
    search.changed_edge = walk.old_edge if walk.is_retracting else walk.new_edge
    if fits != 0 and node != 0:
        linked = linked_for(pattern.filter, signature_of(store, node))
        walk.vertices = fits & (~others | walk.altered) & linked
    elif fits != 0:
        edge = store.edges[search.changed_edge]
        src, dst = _vertices_for(pattern, store, edge.src), _vertices_for(pattern, store, edge.dst)
        walk.src, walk.dst, is_loop = edge.src, edge.dst, edge.src == edge.dst
        walk.forward, walk.backward = seeds_for(pattern, walk.seeds, fits, src, dst, is_loop)


@kernel
def _may_cancel(pattern: Pattern, walk: Walk, store: Store) -> bool:
    """Whether the current step, which is two-way, may both remove and add one of the query's rows.

    A step that only relabels a node cannot, if the rows show every vertex that the node stops
    fitting, or every one that it starts to fit. A hub's matches can then be counted.
    """
    log, at = store.log, walk.current_stamp
    is_first = at == 0 or log[at - 1].seq != log[at].seq
    is_last = at + 1 == len(log) or log[at + 1].seq != log[at].seq
    if log[at].node == 0 or walk.altered != 0 or not (is_first and is_last):
        return True
    lost, gained = walk.old_fits & ~walk.new_fits, walk.new_fits & ~walk.old_fits
    return lost & ~pattern.returned_vertices != 0 and gained & ~pattern.returned_vertices != 0


@inlined
def _begin_next(pattern: Pattern, search: Search, walk: Walk, store: Store) -> None:
    if walk.vertices != 0:
        vertex = 63 - leading_zeros(walk.vertices)
        walk.vertices ^= 1 << vertex
        begin(
            search, walk.seeds.roots[2 * (len(walk.seeds.of_edges) + vertex) + search.is_counting]
        )
        search.match[vertex] = search.changed_node
        search.earlier_vertices = 0 if pattern.has_distinct_nodes else walk.vertices
        return
    is_backward = walk.forward == 0
    variable = lowest_bit(walk.backward if is_backward else walk.forward)
    walk.backward &= walk.backward - is_backward
    walk.forward &= walk.forward - 1
    number = 2 * variable + is_backward
    seed = walk.seeds.of_edges[number]
    begin(search, walk.seeds.roots[2 * number + search.is_counting])
    search.match[seed.source], search.match[seed.target] = walk.src, walk.dst
    search.match[pattern.vertex_count + variable] = search.changed_edge
    search.late_guards = pattern.late_guards
    if walk.src != walk.dst:
        search.copies, search.first_image = seed.copies, seed.first_image


@inlined
def _is_look_up_due(
    pattern: Pattern, walk: Walk, store: Store, backlog: Backlog, stop: int, matches: Matches
) -> bool:
    stamp = next_look_up(matches)
    return stamp <= stop and (
        not _has_next(pattern, walk, store, backlog, stop) or stamp <= walk.selected[walk.due].stamp
    )


@noinline
def _begin_look_up(
    pattern: Pattern, search: Search, walk: Walk, store: Store, matches: Matches
) -> None:
    view, look_up, vertices = pattern.view, matches.look_ups[matches.looked_up], walk.seeds.demanded
    matches.looked_up += 1
    apply_look_up(view.program.demanded, look_up)
    view.stamp, walk.current_stamp = look_up.stamp, look_up.stamp - (look_up.diff > 0)
    cover(view, store, view.stamp, view.stamp)
    begin(search, walk.seeds.look_up_root)
    search.diff, search.two_way, search.is_counting = look_up.diff, False, False
    search.changed_edge = search.changed_node = 0
    search.match[vertices[len(vertices) - 1]] = look_up.key & LOW_HALF
    search.match[vertices[0]] = look_up.key >> 32


@kernel
def _walk_on(
    pattern: Pattern,
    search: Search,
    walk: Walk,
    store: Store,
    backlog: Backlog,
    stop: int,
    matches: Matches,
) -> bool:
    view = pattern.view
    if is_under_way(search) and not resume(pattern, search, store, matches):
        return False
    while not must_pause(matches):
        matches.work_left -= view.scanned >> 1
        view.scanned &= 1
        if walk.forward | walk.backward | walk.vertices != 0:
            _begin_next(pattern, search, walk, store)
            if not resume(pattern, search, store, matches):
                return False
            continue
        if walk.is_retracting:
            view.stamp += 1
            cover(view, store, view.stamp, view.stamp)
            matches.work_left -= 1
        elif _is_look_up_due(pattern, walk, store, backlog, stop, matches):
            _begin_look_up(pattern, search, walk, store, matches)
            if not resume(pattern, search, store, matches):
                return False
            continue
        elif not _has_next(pattern, walk, store, backlog, stop):
            cover(view, store, stop, stop)
            return True
        else:
            if pattern.place_count > _ONE_EDGE or not walk.selected[walk.due].is_exact:
                prefetching.prefetch_for_seeds(search, walk.seeds, store, walk.selected, walk.due)
            item, walk.due = walk.selected[walk.due], walk.due + 1
            view.stamp = walk.current_stamp = item.stamp
            if item.is_exact and matches.wanted != IGNORE:
                _set_exact_seeds(pattern, search, walk, store)
                search.is_counting = matches.wanted == COUNT
                matches.work_left -= 1
                continue
            cover(view, store, item.stamp, item.stamp)
            if not _examine(pattern, walk, store, store.log[item.stamp]):
                continue
        record, walk.is_retracting = store.log[walk.current_stamp], not walk.is_retracting
        if matches.wanted != IGNORE:
            search.two_way = record.two_way and _may_cancel(pattern, walk, store)
            search.is_counting = matches.wanted == COUNT and not search.two_way
            _list_seeds(pattern, search, walk, store, record.node)
    return False


@entry
def search_changes(
    pattern: Pattern,
    search: Search,
    walk: Walk,
    store: Store,
    backlog: Backlog,
    start: int,
    stop: int,
    matches: Matches,
) -> bool:
    """Work on a backlog of the changes between two stamps, and return whether it is all done."""
    view, allowed = pattern.view, matches.work_left
    if not walk.is_under_way:
        view.scanned = 0  # Scans by listings are not charged to a step.
        view.by_labels.clear()
        forget_added(view.predicates, store, start, stop)
        view.caches_predicates, walk.current_stamp = True, start
        view.filtered.is_off, view.filtered.low, view.filtered.high = False, start, start
    taking.refresh(pattern, search, store)
    seeds.refresh(pattern, walk.seeds, store)
    walk.is_under_way = not _walk_on(pattern, search, walk, store, backlog, stop, matches)
    matches.work_left -= view.scanned >> 1
    view.scanned &= 1
    walk.spent += allowed - matches.work_left
    return not walk.is_under_way


@entry
def search_graph(pattern: Pattern, search: Search, store: Store, matches: Matches) -> bool:
    """Go on with a search that no change has started, and return whether it has ended."""
    taking.refresh(pattern, search, store)
    return resume(pattern, search, store, matches)


@entry
def refresh_filter(pattern: Pattern, store: Store) -> None:
    candidate_filter.refresh(pattern.filter, pattern.view, store)
