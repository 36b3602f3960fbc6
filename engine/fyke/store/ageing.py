"""Begin a step by moving the clock: log the edges that leave a window, and delete those too old.

Layout: edges that come in time order lie in one timeline, in which each horizon has a cursor. A
late one waits in a heap under its deadline, once for each horizon that it is still within.
The edges that were there when the horizons were set wait in blocks of consecutive numbers, each
in a heap under its next deadline. None is told of deletions, so an entry counts only if its
edge still has that time.
Invariant: a step's lapses come before its other changes, in order of span and then of edge. So a
view can tell from one change how far the clock has got.
Cost: constant for each edge and horizon, or logarithmic if the edge is late or in a block.
"""

from fyke.events import NO_TIME
from fyke.native import heap, kernel
from fyke.native.machine import INT_MAX, capped_sum
from fyke.store import edges
from fyke.store.model import TYPE_TOPICS, Store, cutoff, edge_time, is_past, open_change, span_of

BLOCK = 64  # Edges. Reading their times costs about as much as one turn of the heap.

_AHEAD = 8  # Edges.


@kernel
def is_past_retention(store: Store, kind: int, time: int) -> bool:
    return is_past(time, store.clock, span_of(store.retention, kind))


@kernel
def note_time(store: Store, edge: int, time: int) -> None:
    """Have the horizons pass over a new edge when its time comes."""
    timeline = store.timeline
    if time == NO_TIME or len(store.horizons) == 0:
        return
    is_in_order = len(timeline) == 0 or time >= timeline[len(timeline) - 1].key
    if is_in_order and time > cutoff(store.clock, store.horizons[0].span):
        dated = timeline.add()
        dated.key, dated.item = time, edge
        return
    for number in range(len(store.horizons)):
        span = store.horizons[number].span
        if time > cutoff(store.clock, span):
            heap.push(store.late, capped_sum(time, span), number << 32 | edge)


@kernel
def _list_if_alive(store: Store, horizon: int, edge: int, time: int) -> None:
    version = store.edges[edge]
    if version.type != 0 and version.died == 0 and edge_time(store, edge) == time:
        heap.push(store.due, horizon, edge)


@kernel
def queue_block(store: Store, horizon: int, block: int) -> None:
    span, earliest = store.horizons[horizon].span, INT_MAX
    last = cutoff(store.clock, span)
    for edge in range(block * BLOCK, min((block + 1) * BLOCK, len(store.times))):
        time = edge_time(store, edge)
        earliest = min(earliest, time if time > last else INT_MAX)
    if earliest <= store.blocks_clock:
        heap.push(store.blocks, capped_sum(earliest, span), horizon << 32 | block)


@kernel
def _list_due_in_blocks(store: Store, earlier_clock: int) -> None:
    while len(store.blocks) > 0 and store.blocks[0].key <= store.clock:
        item = heap.pop(store.blocks)[1]
        horizon, block = item >> 32, item & 0xFFFFFFFF
        span = store.horizons[horizon].span
        passed, last = cutoff(earlier_clock, span), cutoff(store.clock, span)
        for edge in range(block * BLOCK, min((block + 1) * BLOCK, len(store.times))):
            if (passed < edge_time(store, edge)) & (edge_time(store, edge) <= last):
                _list_if_alive(store, horizon, edge, edge_time(store, edge))
        queue_block(store, horizon, block)


@kernel
def _list_due(store: Store) -> None:
    timeline, horizons = store.timeline, store.horizons
    for number in range(len(horizons)):
        horizon = horizons[number]
        last = cutoff(store.clock, horizon.span)
        while horizon.cursor < len(timeline) and timeline[horizon.cursor].key <= last:
            later = timeline[min(horizon.cursor + _AHEAD, len(timeline) - 1)].item
            store.edges.prefetch(later)
            store.times.prefetch(later)
            _list_if_alive(
                store, number, timeline[horizon.cursor].item, timeline[horizon.cursor].key
            )
            horizon.cursor += 1
    while len(store.late) > 0 and store.late[0].key <= store.clock:
        deadline, item = heap.pop(store.late)
        _list_if_alive(store, item >> 32, item & 0xFFFFFFFF, deadline - horizons[item >> 32].span)
    passed = horizons[len(horizons) - 1].cursor  # The longest is the last to pass an edge.
    if 4 * passed > len(timeline):
        timeline.copy(0, timeline, passed, len(timeline) - passed)
        timeline.resize(len(timeline) - passed)
        for number in range(len(horizons)):
            horizons[number].cursor -= passed


@kernel
def move_clock(store: Store, clock: int) -> None:
    earlier, store.clock = store.clock, clock
    if len(store.horizons) == 0:
        return
    _list_due(store)
    _list_due_in_blocks(store, earlier)
    last_number = last_edge = 0
    while len(store.due) > 0:
        number, edge = heap.pop(store.due)
        if number == last_number and edge == last_edge:
            continue  # Its block has it too, or so had an edge that had this number before.
        last_number, last_edge = number, edge
        horizon, kind = store.horizons[number], store.edges[edge].type
        if horizon.topics >> kind % TYPE_TOPICS & 1:
            change = open_change(store)
            change.lapsed, change.span, change.earlier_clock = edge, horizon.span, earlier
        if span_of(store.retention, kind) == horizon.span:
            store.doomed_edges.push(edge)
    while len(store.doomed_edges) > 0:
        edges.replace(store, store.doomed_edges.pop(), 0)
