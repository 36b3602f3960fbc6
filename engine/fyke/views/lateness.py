"""Count the edges in a query's window that arrive late, out of order, or with no time.

An edge is late if it is already outside the window. It is out of order if it is inside, but so far
behind that many of the edges that it should have met have expired. Ticks run ahead of the events,
so an edge may trail the clock by more than it may trail an earlier edge.
A window has a part for each type that it names, numbered by the type's symbol, and part zero for
all other types.
Cost: a few tests for each change. At the start, a scan up to each part's first edge with a time.
"""

from collections.abc import Iterable

from fyke.events import NO_TIME
from fyke.language.paths import SUBJECT
from fyke.language.plan.matcher_plan import PatternEdge
from fyke.native import Byte, Struct, Vec, entry, kernel, struct
from fyke.spans import EVERY_TYPE
from fyke.store import Vocabulary
from fyke.store.model import LogRecord, Store, cutoff, edge_time, is_past, span_of
from fyke.views.building import fill_view
from fyke.views.view import View, type_fits

# An edge may trail by a twentieth of its window, up to an hour, and always by these minimums.
_WINDOW_SHARE = 20
_MOST_MS = 3_600_000
_LEAST_BEHIND_EDGES_MS = 5_000
_LEAST_BEHIND_CLOCK_MS = 60_000


@struct
class LateEdges(Struct):
    """A count of late or out-of-order edges, with the details of the last one."""

    count: int
    seq: int
    time: int
    clock: int
    span: int


@struct
class Arrivals(Struct):
    late: LateEdges
    out_of_order: LateEdges
    latest_time: int  # The latest time of any edge so far, but never past the clock.
    has_had_time: Vec[Byte]  # By part of the window.


@kernel
def _part_of(view: View, kind: int) -> int:
    """Return the part of the window that applies to an edge type, or -1 if none does."""
    if type_fits(view, kind) == 0 or span_of(view.window, kind) == 0:
        return -1
    return kind if kind < len(view.window.by_type) and view.window.by_type[kind] != 0 else 0


@kernel
def _note(late_edges: LateEdges, record: LogRecord, time: int, span: int) -> None:
    late_edges.count += 1
    late_edges.seq, late_edges.clock = record.seq, record.clock
    late_edges.time, late_edges.span = time, span


@kernel
def _is_out_of_order(time: int, latest_time: int, clock: int, span: int) -> bool:
    allowed = min(span // _WINDOW_SHARE, _MOST_MS)
    trails_edges = time < cutoff(latest_time, max(allowed, _LEAST_BEHIND_EDGES_MS))
    return trails_edges or time < cutoff(clock, max(allowed, _LEAST_BEHIND_CLOCK_MS))


@entry
def _note_arrivals(arrivals: Arrivals, view: View, store: Store, start: int, stop: int) -> None:
    for stamp in range(start, stop):
        record = store.log[stamp]
        if record.added == 0:
            continue
        kind, time = store.edges[record.added].type, edge_time(store, record.added)
        part = _part_of(view, kind)
        if part < 0 or time == NO_TIME or time == edge_time(store, record.removed):
            continue
        span = span_of(view.window, kind)
        if is_past(time, record.clock, span):
            _note(arrivals.late, record, time, span)
        elif _is_out_of_order(time, arrivals.latest_time, record.clock, span):
            _note(arrivals.out_of_order, record, time, span)
        arrivals.latest_time = max(arrivals.latest_time, min(time, record.clock))
        arrivals.has_had_time[part] = 1


@entry
def _sum_by_part(view: View, by_type: Vec[int], by_part: Vec[int]) -> int:
    """Add up counts by edge type into counts by part of the window, and return the total."""
    total = 0
    for part in range(len(by_part)):
        by_part[part] = 0
    for kind in range(len(by_type)):
        part = _part_of(view, kind)
        if part >= 0:
            by_part[part] += by_type[kind]
            total += by_type[kind]
    return total


@entry
def _find_times(arrivals: Arrivals, view: View, store: Store, parts_with_edges: int) -> None:
    edge, parts_left = 1, parts_with_edges
    while parts_left > 0 and edge < len(store.times):
        version = store.edges[edge]
        if version.type != 0 and version.died == 0 and edge_time(store, edge) != NO_TIME:
            part = _part_of(view, version.type)
            if part >= 0 and arrivals.has_had_time[part] == 0:
                arrivals.has_had_time[part] = 1
                parts_left -= 1
        edge += 1


class Lateness:
    """Tracks the arrival of edges of some types, or of all. Parts are named by type, or `*`."""

    def __init__(self, types: frozenset[str] | None, store: Store, vocabulary: Vocabulary) -> None:
        self._view, self._store = View(), store
        edge = PatternEdge(SUBJECT, [] if types is None else [tuple(types)])
        edges = [] if types == frozenset() else [edge]
        fill_view(self._view, edges, [], vocabulary, sees_lone_nodes=False)
        self._parts = {name: vocabulary.symbol(name) for name in vocabulary.window.by_type}
        self._parts[EVERY_TYPE] = 0
        self.arrivals, self._sums = Arrivals(latest_time=NO_TIME), Vec[int]()
        self._sums.resize(1 + max(self._parts.values()))
        self.arrivals.has_had_time.resize(len(self._sums))
        self._too_old_before = self._count_too_old()

    def look_back(self) -> None:
        """Note which parts of the window already have a stored edge with a time."""
        stored = self._by_part(self._store.edges_by_type)
        _find_times(self.arrivals, self._view, self._store, sum(map(bool, stored.values())))

    def advance(self, start: int, stop: int) -> None:
        _note_arrivals(self.arrivals, self._view, self._store, start, stop)

    @property
    def count(self) -> int:
        """The number of late edges, including those too old for the retention to store."""
        return self.arrivals.late.count + self._count_too_old() - self._too_old_before

    def untimed(self) -> dict[str, int]:
        """Return the number of stored edges of each part that has never had an edge with a time."""
        has_had_time = self.arrivals.has_had_time
        if not (names := [name for name, part in self._parts.items() if not has_had_time[part]]):
            return {}
        stored = self._by_part(self._store.edges_by_type)
        too_old = self._by_part(self._store.too_old_by_type)
        return {name: stored[name] for name in names if not too_old[name]}

    def _count_too_old(self) -> int:
        too_old = self._store.too_old_by_type
        return _sum_by_part(self._view, too_old, self._sums) if too_old.length else 0

    def _by_part(self, by_type: Vec[int]) -> dict[str, int]:
        _sum_by_part(self._view, by_type, self._sums)
        return {name: self._sums[part] for name, part in self._parts.items()}


def pool_latest_time(trackers: Iterable[Lateness | None]) -> None:
    """Give all trackers the latest time that any has seen, when one takes over from another."""
    arrivals = [tracker.arrivals for tracker in trackers if tracker is not None]
    latest = max((tracker.latest_time for tracker in arrivals), default=NO_TIME)
    for tracker in arrivals:
        tracker.latest_time = latest
