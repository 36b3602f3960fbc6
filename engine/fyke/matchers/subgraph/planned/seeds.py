"""Find the seeds of each change in the log, and select the changes that have any.

A *seed* is a pattern edge that a changed edge fits, one way round or the other, or a vertex that a
changed node fits. Each seed has its own root in the plan. Changes are selected in bulk, from their
outlines, so that what their searches read can be prefetched.

Invariant: a change that makes or ends a match is selected.
Cost: constant for a change, and no cache miss unless the pattern has conditions or a window.
"""

from fyke.matchers.subgraph.planned.plan import Pattern
from fyke.native import Int32, Struct, Vec, inlined, kernel, noinline, struct
from fyke.store.model import Outline, Store, change_bit, edge_props
from fyke.store.summaries import UNKNOWN_LABELS
from fyke.views.candidate_filter import linked_for
from fyke.views.view import View, edges_of, fits_cached, type_fits

VERTICES_PER_ROW = 4
_AHEAD = 48  # Outlines. Judging this many outlasts a cache miss.
_TESTS_AHEAD = 8  # The same for changes whose edges are tested.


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
class Seeds(Struct):
    """A pattern's seeds, with tables to find those of a change. A set of seeds is a pair of masks.

    The first mask has the pattern edges that a changed edge fits along their arrows, and the second
    those that it fits against them.
    """

    of_edges: Vec[Seed]  # Two for each pattern edge: along its arrow, and against it.
    incident: Vec[Incident]  # A row for each four vertices, with an item for each subset of them.
    forward_leaders: int  # The edges whose seeds lead an orbit, each way round.
    backward_leaders: int
    loops: int
    by_labels: Vec[Incident]  # By label set, and last for unknown labels.
    fresh_for: int  # The store's label generation, plus one, that those were derived from.
    roots: Vec[Int32]  # For each seed and then each vertex, the levels for listing and counting.
    look_up_root: int
    demanded: Vec[Int32]  # The vertices that a look-up's nodes stand for.


@struct
class Selected(Struct):
    """A change that may matter, and the seeds that it may have."""

    stamp: Int32  # The stamp before the change.
    is_exact: bool  # Whether those are all its seeds, so that its log record need not be read.
    forward: int
    backward: int


@inlined
def _edges_at(seeds: Seeds, vertices: int) -> tuple[int, int]:
    starting = ending = 0
    for row in range(len(seeds.incident) >> VERTICES_PER_ROW):
        subset = vertices >> VERTICES_PER_ROW * row & (1 << VERTICES_PER_ROW) - 1
        incident = seeds.incident[row << VERTICES_PER_ROW | subset]
        starting, ending = starting | incident.starting, ending | incident.ending
    return starting, ending


@inlined
def seeds_for(
    pattern: Pattern, seeds: Seeds, fits: int, src: int, dst: int, is_loop: bool
) -> tuple[int, int]:
    """Return the seeds of an edge, given the variables that it and its two ends fit."""
    (from_src, to_src), (from_dst, to_dst) = _edges_at(seeds, src), _edges_at(seeds, dst)
    forward, backward = fits & from_src & to_dst, fits & from_dst & to_src
    if is_loop:  # It fits an undirected edge only once, so symmetries do not apply to it.
        return forward & (seeds.loops if pattern.has_distinct_nodes else -1), 0
    return forward & seeds.forward_leaders, backward & seeds.backward_leaders


@kernel
def refresh(pattern: Pattern, seeds: Seeds, store: Store) -> None:
    if seeds.fresh_for != store.label_generation + 1:
        seeds.fresh_for = store.label_generation + 1
        seeds.by_labels.resize(min(max(1, len(store.label_sets.strings)), UNKNOWN_LABELS) + 1)
        for labels in range(len(seeds.by_labels)):
            is_known, incident = labels < len(seeds.by_labels) - 1, seeds.by_labels[labels]
            vertices = pattern.filter.by_labels[labels] if is_known else -1
            incident.starting, incident.ending = _edges_at(seeds, vertices)


@inlined
def _may_matter(pattern: Pattern, seeds: Seeds, outline: Outline) -> bool:
    """Judge a change by its type and its labels. This does not branch."""
    unknown = len(seeds.by_labels) - 1
    src = seeds.by_labels[min(outline.src_labels, unknown)]
    dst = seeds.by_labels[min(outline.dst_labels, unknown)]
    ends = src.starting & dst.ending | dst.starting & src.ending & seeds.backward_leaders
    return (type_fits(pattern.view, outline.type) & ends != 0) | outline.is_opaque


@inlined
def _vertices_for(pattern: Pattern, labels: int, signature: int) -> int:
    labelled = pattern.filter.by_labels[labels] if labels != UNKNOWN_LABELS else -1
    return labelled & linked_for(pattern.filter, signature)


@inlined
def _passes_quick_tests(pattern: Pattern, store: Store, item: Selected) -> bool:
    """Judge a change by its log record, the window, and any quick conditions on its edge.

    It leaves the change only the seeds whose conditions it has found to hold.
    """
    view, record = pattern.view, store.log[item.stamp]
    if record.node != 0:
        return change_bit(record) & view.change_mask != 0
    view.stamp = item.stamp
    old, new = edges_of(view, store, record)
    if old == 0 and new == 0:
        return False
    tested = type_fits(view, record.type) & view.conditional_edges
    if min(old, new) != 0 or tested == 0 or tested & view.slow_edges != 0:
        return True
    fits = fits_cached(view, store, old | new, record.type)
    item.forward, item.backward = item.forward & fits, item.backward & fits
    return item.forward | item.backward != 0


@inlined
def _prefetch_properties(
    view: View, store: Store, selected: Vec[Selected], at: int, count: int
) -> None:
    """Take the edges of some later changes one load further toward their properties."""
    stamp = selected[min(at + 2 * _TESTS_AHEAD, count - 1)].stamp
    store.log.prefetch(stamp)
    edge = store.outlines[stamp].edge
    store.edges.prefetch(edge)
    store.details.prefetch(edge)
    view.predicates.words.prefetch(edge >> 5)
    edge = store.outlines[selected[min(at + _TESTS_AHEAD, count - 1)].stamp].edge
    store.cells.prefetch(edge_props(store, edge))


@noinline
def select(
    pattern: Pattern, seeds: Seeds, store: Store, start: int, stop: int, selected: Vec[Selected]
) -> None:
    """Select among the changes between two stamps, in passes from the cheapest test on."""
    view, count, kept = pattern.view, 0, 0
    selected.stretch(stop - start)
    for stamp in range(start, stop):
        store.outlines.prefetch(stamp + _AHEAD)
        selected[count].stamp = stamp
        count += _may_matter(pattern, seeds, store.outlines[stamp])
    has_later_tests = view.has_window or view.slow_edges | view.conditional_nodes != 0
    for at in range(count):
        if view.conditional_edges != 0:
            _prefetch_properties(view, store, selected, at, count)
        item, stamp = selected[kept], selected[at].stamp
        outline, item.stamp = store.outlines[stamp], stamp
        src = _vertices_for(pattern, outline.src_labels, outline.src_signature)
        dst = _vertices_for(pattern, outline.dst_labels, outline.dst_signature)
        fits, is_loop = type_fits(view, outline.type), outline.src == outline.dst
        item.forward, item.backward = seeds_for(pattern, seeds, fits, src, dst, is_loop)
        is_known = max(outline.src_labels, outline.dst_labels) != UNKNOWN_LABELS
        item.is_exact = outline.is_simple & is_known & (outline.edge != 0) & (not has_later_tests)
        is_kept = (item.forward | item.backward != 0) | outline.is_opaque
        if is_kept & ((not item.is_exact) | (fits & view.conditional_edges != 0)):
            is_kept = _passes_quick_tests(pattern, store, item)
        kept += is_kept
    selected.stretch(kept)
