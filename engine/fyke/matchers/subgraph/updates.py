"""Walk the store's changes: find the matches that each ends, update the index, find those it makes.

Invariant: matches that end are searched for as of the stamp before the change, and new ones as of
its own. A match is therefore found once, by its first element to leave or its last to arrive.
Cost: a change that the view does not see is passed over in constant time.
Paper: section 3, Algorithm 1. A changed node is handled as an edge is, with one vertex bound.
"""

from fyke.language.paths import FORWARD
from fyke.matchers.subgraph import dcs
from fyke.matchers.subgraph.dcs import Index
from fyke.matchers.subgraph.pattern import NODES, NOTHING
from fyke.matchers.subgraph.search import begin, bind_edge, bind_vertex, reset, resume
from fyke.matchers.subgraph.state import Search
from fyke.native import Byte, Int32, Struct, Vec, entry, kernel, struct
from fyke.native.machine import INT_MAX, lowest_bit
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Change, Store, topic_of
from fyke.views.matches import COUNT, IGNORE, Matches, must_pause
from fyke.views.slots import slot_of
from fyke.views.view import (
    dismiss,
    edge_altered,
    edge_fits,
    edges_of,
    is_seen,
    labels_fit,
    node_altered,
    node_fits,
    readmit,
    type_fits,
)

# Changes. Each is prefetched as it is listed, and must still be cached when it is due.
_AGENDA = 32
_AHEAD = 3  # Changes. Taking this many in lasts longer than one cache miss.


@struct
class Walk(Struct):
    """Where a matcher stands in the log, or in building its index."""

    search: Search
    # The changes before stamp `sifted` that may matter, and the place of the next one among them.
    agenda: Vec[Int32]
    due: int
    sifted: int
    # The searches still to make for the current change: arcs for an edge, vertices for a node.
    seeds: Vec[Byte]
    retracting: bool  # Whether the index has yet to take the current change in.
    # The variables that the changed element fits before and after, and those that it alters.
    old_fits: int
    new_fits: int
    altered: int
    old_edge: int
    new_edge: int
    built_edges: int
    built_nodes: int


@kernel
def _live(index: Index, node: int) -> int:
    return index.flags[slot_of(index.slots, node)].live


@kernel
def _sow(index: Index, walk: Walk, store: Store, change: Change, diff: int) -> None:
    """List the searches for the matches that a change ends (-1) or makes (1)."""
    search = walk.search
    fits, other_fits = (
        (walk.old_fits, walk.new_fits) if diff < 0 else (walk.new_fits, walk.old_fits)
    )
    search.diff, search.changed_node = diff, change.node
    search.changed_edge = walk.old_edge if diff < 0 else walk.new_edge
    if change.node != 0:
        vertices = (~other_fits | walk.altered) & _live(index, change.node)
        while vertices != 0:
            walk.seeds.push(lowest_bit(vertices))
            vertices &= vertices - 1
    elif fits != 0:
        src, dst = store.edges[search.changed_edge].src, store.edges[search.changed_edge].dst
        src_live, dst_live = _live(index, src), _live(index, dst)
        # A pattern's loop is no link, but its vertex is live in every match all the same.
        for number in range(len(index.pattern.arcs) if src_live and dst_live else 0):
            if dcs.arc_is_filled(index.pattern, number, fits, src_live, dst_live, src == dst):
                walk.seeds.push(number)


@kernel
def _start_search(index: Index, walk: Walk, store: Store) -> None:
    search, seed = walk.search, walk.seeds.pop()
    reset(index, search)
    if search.changed_node != 0:
        for at in range(len(walk.seeds) if index.pattern.distinct != NODES else 0):
            search.earlier_vertices |= 1 << walk.seeds[at]
        bind_vertex(index, search, seed, search.changed_node)
    else:
        arc, edge = index.pattern.arcs[seed], store.edges[search.changed_edge]
        if index.pattern.distinct == NOTHING:
            search.earlier_edges = ~(-1 << arc.edge)
        bind_vertex(index, search, arc.source, edge.src)
        if arc.target != arc.source and not bind_vertex(index, search, arc.target, edge.dst):
            return
        bind_edge(index, search, arc.edge, search.changed_edge)
    begin(search)


@kernel
def _may_link(index: Index, store: Store, edge: int, stamp: int) -> bool:
    """Whether an edge fills an arc, going by its type and the labels of its ends."""
    view, version = index.view, store.edges[edge]
    fits = type_fits(view, version.type) if edge != 0 else 0
    if fits == 0:
        return False
    src, dst = (
        labels_fit(view, store, version.src, stamp),
        labels_fit(view, store, version.dst, stamp),
    )
    fills = 0
    for number in range(len(index.pattern.arcs)):
        arc = index.pattern.arcs[number]
        fills |= fits >> arc.edge & src >> arc.source & dst >> arc.target & arc.ways & FORWARD
    return fills != 0


@kernel
def _prefetch(index: Index, store: Store, change: Change) -> None:
    edge = store.edges[max(change.added, change.removed, change.lapsed)]
    for side in range(2):
        node = edge.dst if side else edge.src
        dcs.prefetch_slot(index, slot_of(index.slots, node))
        prefetch_list(store.adjacency, node)


@kernel
def _sift(index: Index, walk: Walk, store: Store, stop: int) -> None:
    """List the next changes that may matter, and start loading their slots."""
    walk.agenda.clear()
    walk.due = 0
    while walk.sifted < stop and len(walk.agenda) < _AGENDA:
        stamp, change = walk.sifted, store.changes[walk.sifted]
        walk.sifted += 1
        if change.node != 0:
            if topic_of(store, change) & index.view.topics != 0:
                walk.agenda.push(stamp)
            continue
        readmit(index.view, change.added)  # Its number may have been another edge's.
        old, new = edges_of(index.view, store, change)
        if _may_link(index, store, new, stamp) or _may_link(index, store, old, stamp):
            walk.agenda.push(stamp)
            edge = store.edges[max(old, new)]
            index.slots.array.prefetch(edge.src)
            index.slots.array.prefetch(edge.dst)
    for place in range(min(_AHEAD, len(walk.agenda))):
        _prefetch(index, store, store.changes[walk.agenda[place]])


@kernel
def _examine(index: Index, walk: Walk, store: Store, change: Change) -> bool:
    """Work out what the next change means to the view, and say whether it means anything."""
    view = index.view
    if change.node != 0:
        walk.old_fits = dcs.candidates(index, store, change.node)
        view.stamp += 1
        walk.new_fits = node_fits(view, store, change.node)
        view.stamp -= 1
        walk.altered = node_altered(view, store, change) & walk.old_fits & walk.new_fits
        return walk.old_fits != walk.new_fits or walk.altered != 0
    walk.old_edge, walk.new_edge = edges_of(view, store, change)
    walk.old_fits = edge_fits(view, store, walk.old_edge)
    walk.new_fits = edge_fits(view, store, walk.new_edge)
    if walk.new_edge != 0 and walk.new_fits == 0:
        dismiss(view, walk.new_edge)
    if walk.old_fits != walk.new_fits:
        return True
    return walk.old_fits != 0 and edge_altered(view, store, walk.old_edge, walk.new_edge)


@kernel
def _take_in(index: Index, walk: Walk, store: Store, change: Change) -> int:
    """Move the index past a change. Return the work done."""
    index.view.stamp += 1
    if change.node != 0:
        dcs.refit(index, store, change.node, walk.old_fits, walk.new_fits)
    else:
        if walk.old_fits != 0:
            dcs.count_edge(index, store, walk.old_edge, walk.old_fits, -1)
        if change.lapsed != 0:
            dismiss(index.view, change.lapsed)
        if walk.new_fits != 0:
            dcs.count_edge(index, store, walk.new_edge, walk.new_fits, 1)
    return dcs.propagate(index, store, INT_MAX)


@entry
def advance_matches(index: Index, walk: Walk, store: Store, stop: int, matches: Matches) -> bool:
    """Walk on toward a stamp, and say whether all the work up to it is done."""
    view, search = index.view, walk.search
    while resume(index, search, store, matches):
        if len(walk.seeds) > 0:
            _start_search(index, walk, store)
            continue
        if must_pause(matches):
            break
        if walk.retracting:
            change = store.changes[view.stamp]
            matches.work_left -= _take_in(index, walk, store, change)
        else:
            if walk.due == len(walk.agenda):
                _sift(index, walk, store, stop)
                if len(walk.agenda) == 0:
                    return True
            if walk.due + _AHEAD < len(walk.agenda):
                _prefetch(index, store, store.changes[walk.agenda[walk.due + _AHEAD]])
            view.stamp = walk.agenda[walk.due]
            walk.due += 1
            change = store.changes[view.stamp]
            if not _examine(index, walk, store, change):
                continue
        walk.retracting = not walk.retracting
        if matches.wanted != IGNORE:
            search.two_way = change.two_way
            search.counting = matches.wanted == COUNT and not change.two_way
            _sow(index, walk, store, change, -1 if walk.retracting else 1)
    return False


@entry
def build_index(index: Index, walk: Walk, store: Store, matches: Matches) -> bool:
    """Count every link, and then raise each flag once. Say whether that is done.

    Elements keep their numbers while the stamp is pinned, and later ones are not visible as of it.
    """
    view = index.view
    while walk.built_edges < len(store.edges):
        if matches.work_left <= 0:
            return False
        edge = walk.built_edges
        walk.built_edges += 1
        matches.work_left -= 1 + len(index.pattern.arcs)
        if store.edges[edge].type != 0 and is_seen(view, store, edge, store.edges[edge].type):
            fits = edge_fits(view, store, edge)
            if fits != 0:
                dcs.count_edge(index, store, edge, fits, 1)
    while index.pattern.bare != 0 and walk.built_nodes < len(store.nodes):
        if matches.work_left <= 0:
            return False
        node = walk.built_nodes
        walk.built_nodes += 1
        matches.work_left -= len(index.pattern.vertices)
        fits = node_fits(view, store, node)
        if fits & index.pattern.bare != 0:
            dcs.enrol(index, store, node, fits)
    dcs.propagate(index, store, matches.work_left)
    if len(index.pending) > 0:
        return False
    index.pending.free()
    return True


@entry
def list_matches(index: Index, search: Search, store: Store, matches: Matches) -> bool:
    """Search on for all the current matches, and say whether that is done."""
    if len(search.match) == 0:
        reset(index, search)
        search.counting = matches.wanted == COUNT
        begin(search)
    return resume(index, search, store, matches)
