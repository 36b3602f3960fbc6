"""Begin a step by moving the clock: log the edges that leave a window, and delete those too old.

A span is the length of a window or a retention. Each distinct span has an expiry cursor, which
passes an edge when the clock reaches the edge's time plus the span.
Layout: an edge waits in one of three queues. Deletions do not update them, so an entry counts only
if its edge is alive and still has that time.
- `timeline`, a list with a position for each cursor: edges in time order, while cursors are few.
- `blocks`, a heap of ranges of edge numbers by their next deadline: the edges that existed when
  the cursors last changed, unless they were ahead of the clock.
- `deadlines`, a heap: every other edge, by when the next cursor that wants it passes it.
Invariant: a step logs its expiries before its other changes, ordered by span and then by edge. So
a view can tell from one log record how far the clock has moved.
Cost: logarithmic each time a cursor passes an edge that it wants. Cursors with nothing due cost
only their test against the timeline. Adding or removing a cursor is a search and a move, and the
next step then makes two passes over the edges' times. It sorts nothing, since the stream waits.
"""

import operator
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import reduce

import numpy as np

from fyke.events import NO_TIME
from fyke.limits import CLOCK_SKEW_MS
from fyke.native import entry, heap, kernel
from fyke.native.machine import INT_MAX, LOW_HALF, capped_sum
from fyke.store import edges
from fyke.store.model import TYPE_BITS, Store, append_record, cutoff, edge_time, is_past, span_of

BLOCK = 64  # Edges. Reading their times costs about as much as one turn of the heap.

_MOST_CURSORS = 16  # Testing this many in a step costs about as much as one turn of the heap.
_AHEAD = 8  # Edges.

RETENTION = None  # Passed in place of a window's change mask, for a span of the retention.

# With more queue entries than this for each edge, most entries belong to deleted edges.
_MOST_ENTRIES = 4
_ALL_TYPES = -1


@kernel
def is_past_retention(store: Store, kind: int, time: int) -> bool:
    return is_past(time, store.clock, span_of(store.retention, kind))


@kernel
def _first_unpassed(store: Store, time: int, clock: int) -> int:
    """The first cursor that has not passed a time at this clock, or the number of cursors."""
    low, high = 0, len(store.expiry_cursors)
    while low < high:
        middle = (low + high) >> 1
        if time <= cutoff(clock, store.expiry_cursors[middle].span):
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _next_cursor(store: Store, number: int, edge: int) -> int:
    """The first cursor from `number` on that wants an edge's type, or the number of cursors.

    As in a Fenwick tree, each cursor starts a run that is as long as its number's lowest bit.
    """
    cursors, bit = store.expiry_cursors, 1 << store.edges[edge].type % TYPE_BITS
    while number < len(cursors) and cursors[number].wanted & bit == 0:
        number += 1 if cursors[number].wanted_in_run & bit != 0 else max(1, number & -number)
    return min(number, len(cursors))


@kernel
def _queue_edge(store: Store, first_cursor: int, edge: int, time: int) -> None:
    number = _next_cursor(store, first_cursor, edge)
    if number < len(store.expiry_cursors):
        heap.push(
            store.deadlines,
            capped_sum(time, store.expiry_cursors[number].span),
            number << 32 | edge,
        )


@kernel
def note_time(store: Store, edge: int, time: int) -> None:
    """Queue a new edge, so that the cursors pass it when it is old enough."""
    timeline = store.timeline
    if time == NO_TIME or len(store.expiry_cursors) == 0:
        return
    is_in_order = len(timeline) == 0 or time >= timeline[len(timeline) - 1].key
    # An edge from the future would put all that follow it out of order.
    is_fresh = (
        cutoff(store.clock, store.expiry_cursors[0].span) < time < store.clock + CLOCK_SKEW_MS
    )
    if is_in_order and is_fresh and len(store.expiry_cursors) <= _MOST_CURSORS:
        dated = timeline.add()
        dated.key, dated.item = time, edge
    else:
        _queue_edge(store, _first_unpassed(store, time, store.clock), edge, time)


@kernel
def _is_alive(store: Store, edge: int, time: int) -> bool:
    version = store.edges[edge]
    return version.type != 0 and version.died == 0 and edge_time(store, edge) == time


@kernel
def queue_future_edges(store: Store) -> None:
    for edge in range(len(store.times)):
        time = edge_time(store, edge)
        if time > store.blocks_clock and _is_alive(store, edge, time):
            _queue_edge(store, 0, edge, time)


@kernel
def queue_block(store: Store, block: int) -> None:
    cursors, deadline = store.expiry_cursors, INT_MAX
    shortest, oldest = cursors[0].span, cutoff(store.clock, cursors[len(cursors) - 1].span)
    for edge in range(block * BLOCK, min((block + 1) * BLOCK, len(store.times))):
        time = edge_time(store, edge)
        may_be_first = oldest < time <= store.blocks_clock and time + shortest < deadline
        if may_be_first and _is_alive(store, edge, time):
            number = _next_cursor(store, _first_unpassed(store, time, store.clock), edge)
            if number < len(cursors):
                deadline = min(deadline, time + cursors[number].span)
    if deadline != INT_MAX:
        heap.push(store.blocks, deadline, block)


@kernel
def _list_due_in_blocks(store: Store, earlier_clock: int) -> None:
    cursors = store.expiry_cursors
    oldest = cutoff(earlier_clock, cursors[len(cursors) - 1].span)
    newest = min(cutoff(store.clock, cursors[0].span), store.blocks_clock)
    while len(store.blocks) > 0 and store.blocks[0].key <= store.clock:
        block = heap.pop(store.blocks)[1]
        for edge in range(block * BLOCK, min((block + 1) * BLOCK, len(store.times))):
            time = edge_time(store, edge)
            if (oldest < time) & (time <= newest) and _is_alive(store, edge, time):
                number = _next_cursor(store, _first_unpassed(store, time, earlier_clock), edge)
                while number < len(cursors) and time + cursors[number].span <= store.clock:
                    heap.push(store.due, number, edge)
                    number = _next_cursor(store, number + 1, edge)
        queue_block(store, block)


@kernel
def _list_due_in_heap(store: Store) -> None:
    while len(store.deadlines) > 0 and store.deadlines[0].key <= store.clock:
        deadline, item = heap.pop(store.deadlines)
        number, edge = item >> 32, item & LOW_HALF
        time = deadline - store.expiry_cursors[number].span
        if _is_alive(store, edge, time):
            heap.push(store.due, number, edge)
            _queue_edge(store, number + 1, edge, time)


@kernel
def _list_due_in_timeline(store: Store) -> None:
    timeline, cursors = store.timeline, store.expiry_cursors
    for number in range(len(cursors)):
        cursor = cursors[number]
        last = cutoff(store.clock, cursor.span)
        while cursor.position < len(timeline) and timeline[cursor.position].key <= last:
            later = timeline[min(cursor.position + _AHEAD, len(timeline) - 1)].item
            store.edges.prefetch(later)
            store.times.prefetch(later)
            dated = timeline[cursor.position]
            if _is_alive(store, dated.item, dated.key):
                heap.push(store.due, number, dated.item)
            cursor.position += 1
    passed = cursors[len(cursors) - 1].position  # The longest span passes an edge last.
    if 4 * passed > len(timeline):
        timeline.copy(0, timeline, passed, len(timeline) - passed)
        timeline.resize(len(timeline) - passed)
        for number in range(len(cursors)):
            cursors[number].position -= passed


@kernel
def move_clock(store: Store, clock: int) -> None:
    earlier, store.clock = store.clock, clock
    if len(store.expiry_cursors) == 0:
        return
    if len(store.timeline) > 0:
        _list_due_in_timeline(store)
    _list_due_in_heap(store)
    if len(store.blocks) > 0:
        _list_due_in_blocks(store, earlier)
    last_number = last_edge = 0
    while len(store.due) > 0:
        number, edge = heap.pop(store.due)
        if number == last_number and edge == last_edge:
            continue  # A repeat: it was in a block too, or an earlier edge had its number.
        last_number, last_edge = number, edge
        cursor, kind = store.expiry_cursors[number], store.edges[edge].type
        if cursor.logged >> kind % TYPE_BITS & 1:
            record = append_record(store)
            record.expired, record.span, record.earlier_clock = edge, cursor.span, earlier
        if span_of(store.retention, kind) == cursor.span:
            store.edges_to_delete.push(edge)
    while len(store.edges_to_delete) > 0:
        edges.replace(store, store.edges_to_delete.pop(), 0)


class ExpiryIndex:
    def __init__(self, store: Store) -> None:
        self._store = store
        # For each span, how many windows want the expiries of each change mask.
        self._users: defaultdict[int, Counter[int | None]] = defaultdict(Counter)
        self._is_indexed = True

    def add(self, spans: Iterable[int], change_mask: int | None) -> None:
        """Keep a cursor for each of these spans, from the current clock on."""
        for span in spans:
            self._users[span][change_mask] += 1
            self._update(span)

    def remove(self, spans: Iterable[int], change_mask: int | None) -> None:
        """Undo one `add`."""
        for span in spans:
            self._users[span] -= Counter([change_mask])
            self._update(span)

    def _update(self, span: int) -> None:
        cursors, users = self._store.expiry_cursors, self._users[span]
        change_mask = reduce(operator.or_, filter(None, users), 0)
        wanted = _ALL_TYPES if RETENTION in users else change_mask
        count, at = len(cursors), int(np.searchsorted(cursors.array()["span"], span))
        if not users:
            records = cursors.array().view(f"V{cursors.item_bytes}")
            records[at:-1] = records[at + 1 :]
            cursors.resize(count - 1)
            del self._users[span]
            self._is_indexed = False
            return
        if at == count or cursors[at].span != span:
            cursors.resize(count + 1)
            records = cursors.array().view(f"V{cursors.item_bytes}")
            records[at + 1 :] = records[at:-1]
            self._is_indexed = False
        cursor = cursors[at]
        self._is_indexed &= cursor.wanted == wanted
        cursor.span, cursor.logged, cursor.wanted = span, change_mask, wanted

    def prepare(self) -> None:
        """Rebuild the queues if they are stale. Call this before each slice of steps."""
        if not self._is_indexed or (self._users and self._is_mostly_stale()):
            index_times(self._store)
            self._is_indexed = True

    def _is_mostly_stale(self) -> bool:
        store = self._store
        return len(store.timeline) + len(store.deadlines) > _MOST_ENTRIES * len(store.edges)


@entry
def index_times(store: Store) -> None:
    """Rebuild the queues, putting every edge that some cursor has yet to pass in its block."""
    cursors = store.expiry_cursors
    store.timeline.free()
    store.deadlines.free()
    store.blocks.free()
    store.blocks_clock = store.clock
    for back in range(len(cursors)):
        number = len(cursors) - 1 - back
        cursor, part = cursors[number], 1
        cursor.position, cursor.wanted_in_run = 0, cursor.wanted
        while part < number & -number and number + part < len(cursors):
            cursor.wanted_in_run |= cursors[number + part].wanted_in_run
            part *= 2
    if len(cursors) > 0:
        for block in range((len(store.times) + BLOCK - 1) // BLOCK):
            queue_block(store, block)
        queue_future_edges(store)
