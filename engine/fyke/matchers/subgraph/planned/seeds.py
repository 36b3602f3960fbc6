"""For each change in the log, start the searches for the matches that it ends and that it makes.

A *seed* is a pattern edge that a changed edge fits, one way round or the other, or a vertex that a
changed node fits. Each seed has its own root in the plan. Changes are first selected in bulk, by
their ends' signatures, so that the lists which their searches read can be prefetched. Several
threads can claim changes from one backlog.

Invariant: matches that end are searched for as of the stamp before the change, and new matches as
of the stamp after it. A match is thus found once: by its first element to leave, or its last to
arrive.
Cost: constant for a change that starts no search.
"""

from fyke.matchers.subgraph.planned import slots
from fyke.matchers.subgraph.planned.interpreter import begin, is_under_way, resume
from fyke.matchers.subgraph.planned.plan import Pattern, Search
from fyke.native import Int32, Struct, Vec, entry, inlined, kernel, noinline, struct
from fyke.native.machine import claim, leading_zeros, lowest_bit
from fyke.store.adjacency import prefetch_list
from fyke.store.model import LogRecord, Store, change_bit
from fyke.store.summaries import UNKNOWN_LABELS
from fyke.views import candidate_filter
from fyke.views.candidate_filter import candidate_for, linked_for
from fyke.views.filtering import cover
from fyke.views.matches import COUNT, IGNORE, Matches, must_pause
from fyke.views.view import (
    edge_altered,
    edge_fits,
    edges_of,
    failing_nodes,
    fits_cached,
    forget_added,
    node_altered,
    node_fits,
    type_fits,
)

_AHEAD = 3  # Changes to prefetch for. Processing this many outlasts a cache miss.
_SELECTED_AHEAD = 8  # Selecting is quicker than processing, so it looks further ahead.
VERTICES_PER_ROW = 4


@struct
class Backlog(Struct):
    unclaimed: Vec[int]  # One shared counter: the stamp before the next unclaimed change.
    portion: int  # How many changes to take at a time.


@struct
class Seed(Struct):
    source: Int32  # The vertices that the changed edge's source and target stand for.
    target: Int32
    copies: Int32  # The size of its orbit, and where the orbit's symmetries start.
    first_image: Int32


@struct
class Incident(Struct):
    """The pattern edges that start, and those that end, at some of a few vertices."""

    starting: int
    ending: int


@struct
class Selected(Struct):
    stamp: Int32  # The stamp before the change.
    src: Int32
    dst: Int32


@struct
class Walk(Struct):
    """A pattern's seeds, and how far its searches have come through the log."""

    seeds: Vec[Seed]  # Two for each pattern edge: along its arrow, and against it.
    incident: Vec[Incident]  # A row for each four vertices, with an item for each subset of them.
    forward_leaders: int  # The edges whose seeds lead an orbit, each way round.
    backward_leaders: int
    loops: int
    by_labels: Vec[Incident]  # By label set, and last for unknown labels.
    fresh_for: int  # The store's label generation, plus one, that those were derived from.
    roots: Vec[Int32]  # For each seed and then each vertex, the levels for listing and counting.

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
    # The seeds that are left: pattern edges, each way round, or else vertices.
    forward: int
    backward: int
    vertices: int


@inlined
def _edges_at(walk: Walk, vertices: int) -> tuple[int, int]:
    starting = ending = 0
    for row in range(len(walk.incident) >> VERTICES_PER_ROW):
        subset = vertices >> VERTICES_PER_ROW * row & (1 << VERTICES_PER_ROW) - 1
        incident = walk.incident[row << VERTICES_PER_ROW | subset]
        starting, ending = starting | incident.starting, ending | incident.ending
    return starting, ending


@inlined
def _seeds_for(
    pattern: Pattern, walk: Walk, fits: int, src: int, dst: int, is_loop: bool
) -> tuple[int, int]:
    """Return the seeds of an edge, given the variables that it and its two ends fit."""
    (from_src, to_src), (from_dst, to_dst) = _edges_at(walk, src), _edges_at(walk, dst)
    forward, backward = fits & from_src & to_dst, fits & from_dst & to_src
    if is_loop:  # It fits an undirected edge only once, so symmetries do not apply to it.
        return forward & (walk.loops if pattern.has_distinct_nodes else -1), 0
    return forward & walk.forward_leaders, backward & walk.backward_leaders


@inlined
def _may_seed(pattern: Pattern, walk: Walk, store: Store, number: int) -> bool:
    """Whether an edge may have a seed, judging by its quick tests and the filter on its ends."""
    view, edge = pattern.view, store.edges[number]
    fits = type_fits(view, edge.type)
    tested = fits & view.conditional_edges
    if tested != 0 and tested & view.slow_edges == 0:
        fits = fits_cached(view, store, number, edge.type)
    if fits == 0:
        return False
    src = candidate_for(pattern.filter, view, store, edge.src)
    dst = candidate_for(pattern.filter, view, store, edge.dst)
    forward, backward = _seeds_for(pattern, walk, fits, src, dst, edge.src == edge.dst)
    return forward | backward != 0


@kernel
def _refresh_walk(pattern: Pattern, walk: Walk, store: Store) -> None:
    if walk.fresh_for != store.label_generation + 1:
        walk.fresh_for = store.label_generation + 1
        walk.by_labels.resize(min(max(1, len(store.label_sets.strings)), UNKNOWN_LABELS) + 1)
        for labels in range(len(walk.by_labels)):
            is_known, incident = labels < len(walk.by_labels) - 1, walk.by_labels[labels]
            vertices = pattern.filter.by_labels[labels] if is_known else -1
            incident.starting, incident.ending = _edges_at(walk, vertices)


@inlined
def _may_matter(pattern: Pattern, walk: Walk, record: LogRecord) -> bool:
    """Judge a change by its type and its labels, which its record has. This does not branch."""
    unknown = len(walk.by_labels) - 1
    src = walk.by_labels[min(record.src_labels, unknown)]
    dst = walk.by_labels[min(record.dst_labels, unknown)]
    ends = src.starting & dst.ending | dst.starting & src.ending & walk.backward_leaders
    # An update's two versions may have different ends. Updates are rare, so all are selected.
    ends |= -(min(record.removed, record.added) != 0)
    return (type_fits(pattern.view, record.type) & ends != 0) | (record.node != 0)


@noinline
def _select(pattern: Pattern, walk: Walk, store: Store, start: int, stop: int) -> None:
    """Select changes in passes, each of which prefetches what the next one reads."""
    view, selected, count, kept = pattern.view, walk.selected, 0, 0
    selected.stretch(stop - start)
    for stamp in range(start, stop):
        selected[count].stamp = stamp
        count += _may_matter(pattern, walk, store.log[stamp])
    for at in range(count):
        record, item = store.log[selected[at].stamp], selected[at]
        edge = store.edges[max(record.removed, record.added, record.expired)]
        item.src, item.dst = edge.src | record.node, edge.dst | record.node
    for at in range(count):
        soon, item = selected[min(at + _SELECTED_AHEAD, count - 1)], selected[at]
        store.adjacency.first.prefetch(soon.src)
        store.adjacency.first.prefetch(soon.dst)
        record, view.stamp = store.log[item.stamp], item.stamp
        selected[kept].stamp, selected[kept].src, selected[kept].dst = (
            item.stamp,
            item.src,
            item.dst,
        )
        old, new = edges_of(view, store, record)
        if record.node != 0:
            kept += change_bit(record) & view.change_mask != 0
        elif old | new != 0:
            kept += min(old, new) != 0 or _may_seed(pattern, walk, store, old | new)
    selected.stretch(kept)
    walk.due = 0


@inlined
def _next_change(pattern: Pattern, walk: Walk, store: Store, backlog: Backlog, stop: int) -> int:
    """Return the stamp before the next change that may matter, or else `stop`."""
    while walk.due == len(walk.selected):
        start = claim(backlog.unclaimed, 0, backlog.portion)
        if start >= stop:
            return stop
        _select(pattern, walk, store, start, min(start + backlog.portion, stop))
    if walk.due + _AHEAD < len(walk.selected):
        prefetch_list(store.adjacency, walk.selected[walk.due + _AHEAD].src)
        prefetch_list(store.adjacency, walk.selected[walk.due + _AHEAD].dst)
    walk.due += 1
    return walk.selected[walk.due - 1].stamp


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
        walk.vertices = fits & (~others | walk.altered) & linked_for(pattern.filter, store, node)
    elif fits != 0:
        edge = store.edges[search.changed_edge]
        src, dst = _vertices_for(pattern, store, edge.src), _vertices_for(pattern, store, edge.dst)
        walk.forward, walk.backward = _seeds_for(
            pattern, walk, fits, src, dst, edge.src == edge.dst
        )


@inlined
def _begin_next(pattern: Pattern, search: Search, walk: Walk, store: Store) -> None:
    if walk.vertices != 0:
        vertex = 63 - leading_zeros(walk.vertices)
        walk.vertices ^= 1 << vertex
        begin(search, walk.roots[2 * (len(walk.seeds) + vertex) + search.is_counting])
        search.match[vertex] = search.changed_node
        search.earlier_vertices = 0 if pattern.has_distinct_nodes else walk.vertices
        return
    is_backward = walk.forward == 0
    variable = lowest_bit(walk.backward if is_backward else walk.forward)
    walk.backward &= walk.backward - is_backward
    walk.forward &= walk.forward - 1
    number, edge = 2 * variable + is_backward, store.edges[search.changed_edge]
    seed = walk.seeds[number]
    begin(search, walk.roots[2 * number + search.is_counting])
    search.match[seed.source], search.match[seed.target] = edge.src, edge.dst
    search.match[pattern.vertex_count + variable] = search.changed_edge
    if edge.src != edge.dst:
        search.copies, search.first_image = seed.copies, seed.first_image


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
        else:
            stamp = _next_change(pattern, walk, store, backlog, stop)
            cover(view, store, stamp, stamp)
            if stamp == stop:
                return True
            view.stamp = walk.current_stamp = stamp
            if not _examine(pattern, walk, store, store.log[stamp]):
                continue
        record, walk.is_retracting = store.log[walk.current_stamp], not walk.is_retracting
        if matches.wanted != IGNORE:
            search.two_way = record.two_way
            search.is_counting = matches.wanted == COUNT and not record.two_way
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
    slots.refresh(pattern, search, store)
    _refresh_walk(pattern, walk, store)
    walk.is_under_way = not _walk_on(pattern, search, walk, store, backlog, stop, matches)
    matches.work_left -= view.scanned >> 1
    view.scanned &= 1
    walk.spent += allowed - matches.work_left
    return not walk.is_under_way


@entry
def search_graph(pattern: Pattern, search: Search, store: Store, matches: Matches) -> bool:
    """Go on with a search that no change has started, and return whether it has ended."""
    slots.refresh(pattern, search, store)
    return resume(pattern, search, store, matches)


@entry
def refresh_filter(pattern: Pattern, store: Store) -> None:
    candidate_filter.refresh(pattern.filter, pattern.view, store)
