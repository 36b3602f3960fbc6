"""For each change in the log, find the matches that it ends, update the index, and find new ones.

Invariant: matches that end are searched for as of the stamp before the change, and new matches
as of the stamp after it. A match is thus found once: by its first element to leave, or its last
to arrive.
Cost: a change that the view does not see is passed over in constant time.
Paper: section 3, Algorithm 1. A changed node is handled as an edge is, with one vertex bound.
"""

from fyke.matchers.subgraph.symbi import dcs, local_index
from fyke.matchers.subgraph.symbi.index import Index, live_vertices
from fyke.matchers.subgraph.symbi.pattern import NODES, NOTHING
from fyke.matchers.subgraph.symbi.search import bind_edge, bind_vertex, reset, resume
from fyke.matchers.subgraph.symbi.state import Search
from fyke.matchers.subgraph.symbi.worklist import NO_CHANGE, Worklist, next_change
from fyke.native import Byte, Struct, Vec, entry, kernel, struct
from fyke.native.machine import lowest_bit
from fyke.store.model import LogRecord, Store
from fyke.views import candidate_filter
from fyke.views.filtering import cover
from fyke.views.matches import COUNT, IGNORE, Matches, must_pause
from fyke.views.view import (
    View,
    edge_altered,
    edge_fits,
    edges_of,
    forget_added,
    is_seen,
    node_altered,
    node_fits,
)

_UPKEEP = 16  # The work of counting one change's links in the index, in units of search.
_MISSES = 4  # The first propagation misses the cache so often that its work counts fourfold.


@struct
class Cursor(Struct):
    """A matcher's position in the log, or in the build of its index."""

    search: Search
    worklist: Worklist
    is_under_way: bool
    current_stamp: int  # The stamp before the change that is being processed.
    spent: int  # All units of work so far.
    # The searches still to make for the current change: arcs for an edge, vertices for a node.
    seeds: Vec[Byte]
    retracting: bool  # Whether the current change has yet to be applied to the index.
    is_propagating: bool  # Whether the change is applied, but some flags may still lag.
    # The variables that the changed element fits before and after, and those that it alters.
    old_fits: int
    new_fits: int
    altered: int
    old_edge: int
    new_edge: int
    built_edges: int
    built_nodes: int


@kernel
def _seed_arcs(index: Index, cursor: Cursor, store: Store, fits: int) -> None:
    pattern, edge = index.pattern, store.edges[cursor.search.changed_edge]
    src, dst = live_vertices(index, edge.src), live_vertices(index, edge.dst)
    # A loop fits only one of an undirected edge's arcs, so symmetries do not apply to it.
    is_loop = edge.src == edge.dst
    for at in range(len(pattern.arcs) if is_loop else len(pattern.leaders)):
        number = at if is_loop else pattern.leaders[at]
        is_allowed = (
            not is_loop or pattern.distinct != NODES or number == pattern.arcs[number].reverse
        )
        if dcs.arc_is_filled(pattern, number, fits, src, dst, is_loop) and is_allowed:
            cursor.seeds.push(number)


@kernel
def _seed(index: Index, cursor: Cursor, store: Store, record: LogRecord, diff: int) -> None:
    """List the searches for the matches that a change ends (-1) or makes (1)."""
    search = cursor.search
    fits, other_fits = (
        (cursor.old_fits, cursor.new_fits) if diff < 0 else (cursor.new_fits, cursor.old_fits)
    )
    if fits == 0:
        return
    local_index.clear(search)
    search.diff, search.changed_node = diff, record.node
    search.changed_edge = cursor.old_edge if diff < 0 else cursor.new_edge
    if record.node == 0:
        _seed_arcs(index, cursor, store, fits)
        return
    vertices = fits & (~other_fits | cursor.altered) & live_vertices(index, record.node)
    while vertices != 0:
        cursor.seeds.push(lowest_bit(vertices))
        vertices &= vertices - 1


@kernel
def _start_search(index: Index, cursor: Cursor, store: Store) -> None:
    search, seed = cursor.search, cursor.seeds.pop()
    reset(index, search)
    if search.changed_node != 0:
        for at in range(len(cursor.seeds) if index.pattern.distinct != NODES else 0):
            search.earlier_vertices |= 1 << cursor.seeds[at]
        bind_vertex(index, search, seed, search.changed_node)
        return
    arc, edge = index.pattern.arcs[seed], store.edges[search.changed_edge]
    if index.pattern.distinct == NOTHING:
        search.earlier_edges = ~(-1 << arc.edge)
    if edge.src != edge.dst:
        search.copies, search.first_image = arc.orbit, arc.first_image
    bind_vertex(index, search, arc.source, edge.src)
    if arc.target != arc.source:
        bind_vertex(index, search, arc.target, edge.dst)
    bind_edge(index, search, arc.edge, search.changed_edge)


@kernel
def _examine(index: Index, cursor: Cursor, store: Store, record: LogRecord) -> bool:
    """Work out how the next change affects the view, and return whether it does at all."""
    view = index.view
    if record.node != 0:
        cursor.old_fits = dcs.candidates(index, store, record.node)
        view.stamp += 1
        cursor.new_fits = node_fits(view, store, record.node)
        view.stamp -= 1
        cursor.altered = node_altered(view, store, record) & cursor.old_fits & cursor.new_fits
        return cursor.old_fits != cursor.new_fits or cursor.altered != 0
    cursor.old_edge, cursor.new_edge = edges_of(view, store, record)
    cursor.old_fits = edge_fits(view, store, cursor.old_edge)
    cursor.new_fits = edge_fits(view, store, cursor.new_edge)
    if cursor.old_fits != cursor.new_fits:
        return True
    return cursor.old_fits != 0 and edge_altered(view, store, cursor.old_edge, cursor.new_edge)


@kernel
def _apply_change(index: Index, cursor: Cursor, store: Store, record: LogRecord) -> None:
    """Move the view and the index's counters past a change."""
    index.view.stamp += 1
    cover(index.view, store, index.view.stamp, index.view.stamp)
    if record.node != 0:
        dcs.refit(index, store, record.node, cursor.old_fits, cursor.new_fits)
    else:
        if cursor.old_fits != 0:
            dcs.count_edge(index, store, cursor.old_edge, cursor.old_fits, -1)
        if cursor.new_fits != 0:
            dcs.count_edge(index, store, cursor.new_edge, cursor.new_fits, 1)


@kernel
def _charge_scans(view: View, matches: Matches) -> None:
    matches.work_left -= view.scanned >> 1
    view.scanned &= 1


@kernel
def _walk_on(index: Index, cursor: Cursor, store: Store, stop: int, matches: Matches) -> bool:
    view, search = index.view, cursor.search
    is_searching = len(search.frames) > 0 and not resume(index, search, store, matches, False)
    while not is_searching and not must_pause(matches):
        _charge_scans(view, matches)
        if len(cursor.seeds) > 0:
            _start_search(index, cursor, store)
            is_searching = not resume(index, search, store, matches, True)
            continue
        if cursor.retracting:
            record = store.log[cursor.current_stamp]
            if not cursor.is_propagating:
                _apply_change(index, cursor, store, record)
                matches.work_left -= _UPKEEP
            matches.work_left -= dcs.propagate(index, store, max(matches.work_left, 1))
            cursor.is_propagating = len(index.pending) > 0
            if cursor.is_propagating:
                continue
        else:
            stamp = next_change(index, cursor.worklist, store, stop)
            if stamp == NO_CHANGE:
                cover(view, store, stop, stop)
                return True
            cover(view, store, stamp, stamp)
            record, view.stamp, cursor.current_stamp = store.log[stamp], stamp, stamp
            if not _examine(index, cursor, store, record):
                continue
        cursor.retracting = not cursor.retracting
        if matches.wanted != IGNORE:
            search.two_way = record.two_way
            search.counting = matches.wanted == COUNT and not record.two_way
            _seed(index, cursor, store, record, -1 if cursor.retracting else 1)
    return False


@entry
def advance_matches(
    index: Index, cursor: Cursor, store: Store, start: int, stop: int, matches: Matches
) -> bool:
    """Work on the changes between two stamps, and return whether they are all done."""
    if not cursor.is_under_way:
        index.view.scanned = 0  # Scans by builds and listings are not charged to a step.
        index.view.by_labels.clear()
        candidate_filter.refresh(index.filter, index.view, store)
        forget_added(index.view.predicates, store, start, stop)
        index.view.caches_predicates = True
        cursor.current_stamp = cursor.worklist.selected_until = start
        filtered = index.view.filtered
        filtered.is_off, filtered.low, filtered.high = False, start, start
    allowed = matches.work_left
    cursor.is_under_way = not _walk_on(index, cursor, store, stop, matches)
    _charge_scans(index.view, matches)
    cursor.spent += allowed - matches.work_left
    return not cursor.is_under_way


@entry
def build_index(index: Index, cursor: Cursor, store: Store, matches: Matches) -> bool:
    """Count every link, and then set each flag once. Return whether the index is built.

    Elements keep their numbers while the stamp is pinned, and newer elements are not visible.
    """
    view = index.view
    while cursor.built_edges < len(store.edges):
        if matches.work_left <= 0:
            return False
        edge = cursor.built_edges
        cursor.built_edges += 1
        matches.work_left -= 1 + len(index.pattern.arcs)
        if store.edges[edge].type != 0 and is_seen(view, store, edge, store.edges[edge].type):
            fits = edge_fits(view, store, edge)
            if fits != 0:
                dcs.count_edge(index, store, edge, fits, 1)
                matches.work_left -= _UPKEEP
    while index.pattern.bare != 0 and cursor.built_nodes < len(store.nodes):
        if matches.work_left <= 0:
            return False
        node = cursor.built_nodes
        cursor.built_nodes += 1
        matches.work_left -= len(index.pattern.vertices)
        fits = node_fits(view, store, node)
        if fits & index.pattern.bare != 0:
            dcs.slot_for(index, store, node, fits)
    dcs.propagate(index, store, 1 + matches.work_left // _MISSES)
    if len(index.pending) > 0:
        return False
    index.pending.free()
    return True


@entry
def list_matches(index: Index, search: Search, store: Store, matches: Matches, begin: bool) -> bool:
    """Continue the search for all current matches, and return whether it is done."""
    if begin:
        search.counting = matches.wanted == COUNT
        reset(index, search)
    return resume(index, search, store, matches, begin)
