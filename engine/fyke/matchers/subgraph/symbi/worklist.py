"""Select the changes that may matter to a pattern, and prefetch what their searches will read.

Cost: constant for a change. Beside its edge, only the known labels of the edge's ends are read.
"""

from fyke.language.paths import FORWARD
from fyke.matchers.subgraph.symbi import dcs
from fyke.matchers.subgraph.symbi.index import Index
from fyke.native import Int32, Struct, Vec, inlined, kernel, noinline, struct
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store, change_bit
from fyke.views.candidate_filter import labelled_for
from fyke.views.slots import slot_of
from fyke.views.view import edges_of, fits_cached, type_fits

NO_CHANGE = -1

_AHEAD = 3  # Changes to prefetch for. Processing this many outlasts a cache miss.
_SELECTED_AHEAD = 8  # Selecting is quicker than processing, so it looks further ahead.
_CHANGES_AT_A_TIME = 1024  # What selecting this many reads is still in the CPU's cache afterwards.


@struct
class Item(Struct):
    stamp: Int32  # The stamp before the change.
    src: Int32
    dst: Int32


@struct
class Worklist(Struct):
    items: Vec[Item]
    due: int
    selected_until: int  # The stamp before the first change that has not been looked at.


@inlined
def _may_fill(index: Index, store: Store, number: int) -> bool:
    """Whether an edge may fit some arc, judging by its own tests and the labels of its ends."""
    view, pattern, edge = index.view, index.pattern, store.edges[number]
    fits = type_fits(view, edge.type)
    tested = fits & view.conditional_edges
    if tested != 0 and tested & view.slow_edges == 0:
        fits = fits_cached(view, store, number, edge.type)
    if fits == 0:
        return False
    src = labelled_for(index.filter, view, store, edge.src)
    dst = labelled_for(index.filter, view, store, edge.dst)
    fills = 0
    for at in range(len(pattern.arcs) if src != 0 and dst != 0 else 0):
        arc = pattern.arcs[at]
        fills |= fits >> arc.edge & src >> arc.source & dst >> arc.target & arc.ways & FORWARD
    return fills != 0


@kernel
def _note(worklist: Worklist, stamp: int, src: int, dst: int) -> None:
    item = worklist.items.add()
    item.stamp, item.src, item.dst = stamp, src, dst


@inlined
def _prefetch_ends(store: Store, stamp: int, last: int) -> None:
    far = store.log[min(stamp + 2 * _SELECTED_AHEAD, last)]
    store.edges.prefetch(max(far.added, far.removed))
    near = store.log[min(stamp + _SELECTED_AHEAD, last)]
    edge = store.edges[max(near.added, near.removed)]
    for side in range(2):
        store.adjacency.first.prefetch(edge.dst if side else edge.src)
        store.known_labels.prefetch(edge.dst if side else edge.src)


@noinline
def _select(index: Index, worklist: Worklist, store: Store, start: int, stop: int) -> None:
    view = index.view
    for stamp in range(start, stop):
        _prefetch_ends(store, stamp, stop - 1)
        record, view.stamp = store.log[stamp], stamp
        if record.node != 0:
            if change_bit(record) & view.change_mask != 0:
                _note(worklist, stamp, record.node, record.node)
            continue
        old, new = edges_of(view, store, record)
        edge = store.edges[max(old, new)]
        # An update's two versions may have different ends. Updates are rare, so all are selected.
        if old | new != 0 and (min(old, new) != 0 or _may_fill(index, store, old | new)):
            _note(worklist, stamp, edge.src, edge.dst)


@kernel
def _prefetch(index: Index, worklist: Worklist, store: Store, place: int) -> None:
    items, last = worklist.items, len(worklist.items) - 1
    far, near = items[min(place + _AHEAD, last)], items[min(place, last)]
    for side in range(2):
        store.adjacency.first.prefetch(far.dst if side else far.src)
        prefetch_list(store.adjacency, near.dst if side else near.src)
        index.slots.array.prefetch(far.dst if side else far.src)
        index.live.prefetch(far.dst if side else far.src)
        dcs.prefetch_slot(index, slot_of(index.slots, near.dst if side else near.src))


@kernel
def next_change(index: Index, worklist: Worklist, store: Store, stop: int) -> int:
    """Return the stamp before the next change that may matter, or `NO_CHANGE`."""
    while worklist.due == len(worklist.items):
        worklist.items.clear()
        worklist.due = 0
        start = worklist.selected_until
        if start >= stop:
            return NO_CHANGE
        worklist.selected_until = min(start + _CHANGES_AT_A_TIME, stop)
        _select(index, worklist, store, start, worklist.selected_until)
    if worklist.due + _AHEAD < len(worklist.items):
        _prefetch(index, worklist, store, worklist.due + _AHEAD)
    worklist.due += 1
    return worklist.items[worklist.due - 1].stamp
