"""The store's Python interface: apply steps, pin a stamp for a reader, and compact the log."""

import copy
import secrets
import weakref
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fyke import limits
from fyke.errors import EventError
from fyke.events import NO_TIME, EventBatch
from fyke.native import Vec
from fyke.native.interner import Interner
from fyke.native.slices import SLACK
from fyke.problems import Problems
from fyke.spans import Spans
from fyke.store import incidents, labels, previews
from fyke.store.compaction import compact_log
from fyke.store.expiry import RETENTION, ExpiryIndex
from fyke.store.incidents import RetainedTypes
from fyke.store.model import AS_TYPE, MOST_NOTED, RECENT_WORDS, Store, TypeSpans
from fyke.store.previews import Comparison, Overlap
from fyke.store.runs import UNIT
from fyke.store.steps import apply_retention, apply_steps
from fyke.store.summaries import CLASS_SLOTS

_FOR_EVER = Spans()

# Array positions have 32 bits. Each byte of an event uses at most two of them. The positions
# above this bound are a reserve for the versions that a batch copies and the records it logs.
MAX_POSITIONS = (1 << 31) - (1 << 26)
_POSITIONS_PER_BYTE = 2


@dataclass(frozen=True)
class Statistics:
    seq: int
    clock: int | None
    nodes: int
    edges: int
    labels: dict[str, int]
    types: dict[str, int]
    absent_deletes: int
    out_of_order_events: int
    memory_bytes: int


class Pin:
    """Keeps the graph readable as of one step, until it is released or collected."""

    def __init__(self, graph: "Graph") -> None:
        self._pins = graph.pins
        self.seq = graph.store.seq
        self.stamp = graph.stamp  # Compaction renumbers it, so read it anew for each slice.
        self._pins.add(self)

    @property
    def is_held(self) -> bool:
        return self in self._pins

    def copy(self) -> "Pin":
        twin = copy.copy(self)
        self._pins.add(twin)
        return twin

    def release(self) -> None:
        self._pins.discard(self)


class Vocabulary:
    """Interns a query's names and strings in the store. Their numbers last as long as it does."""

    def __init__(self, graph: "Graph", window: Spans = _FOR_EVER) -> None:
        self._store, self.window = graph.store, window
        self._held: list[tuple[Interner, int]] = []
        # The collector may run on any thread, so the next `compact` releases the names.
        weakref.finalize(self, graph.unneeded.extend, self._held).atexit = False

    def symbol(self, name: str) -> int:
        return self._hold(self._store.symbols, name)

    def string(self, text: str) -> int:
        return self._hold(self._store.strings, text)

    def fill(self, target: TypeSpans, spans: Spans) -> None:
        target.default = spans.default
        target.by_type.clear()
        for name, span in spans.by_type.items():
            kind = self.symbol(name)
            target.by_type.resize(max(len(target.by_type), kind + 1))
            target.by_type[kind] = span

    def _hold(self, names: Interner, text: str) -> int:
        self._held.append((names, names.hold(text)))
        return self._held[-1][1]


def _bytes_of(count: int, *arrays: "Vec[Any]") -> int:
    """The bytes of `count` items in each array, or of the whole array if it is shorter."""
    return sum(min(count, len(array)) * array.item_bytes for array in arrays)


class Graph:
    def __init__(self) -> None:
        self.unneeded: list[tuple[Interner, int]] = []
        self.pins: weakref.WeakSet[Pin] = weakref.WeakSet()
        self.store = store = Store()
        store.clock = store.compacted_clock = store.latest_event = NO_TIME
        self.retention, self._named_types = _FOR_EVER, RetainedTypes()
        self.report_to(Problems())
        self._incidents = store.incidents
        self._retained_types = Vocabulary(self)
        self._expiry = ExpiryIndex(store)
        self._unwatched: list[tuple[set[int], int]] = []  # The windows of collected queries.
        store.digest_seed = secrets.randbits(63)
        store.default_type = store.symbols.hold("EDGE")
        # Number zero is an absent node, an absent edge and an empty list, so kernels need no test.
        store.nodes.add()
        store.degrees.add()
        store.known_labels.add()
        store.class_numbers.slots.resize(CLASS_SLOTS)
        store.edges.add()
        store.recent.resize(RECENT_WORDS)
        store.adjacency.first.add()
        store.adjacency.columns.words.resize(UNIT + SLACK)

    def report_to(self, problems: Problems) -> None:
        store = self.store
        self.problems, problems.latest_seq = problems, lambda: store.seq
        self._check_retained_types()

    @property
    def stamp(self) -> int:
        """The stamp of the latest log record."""
        return self.store.step_start

    @property
    def clock(self) -> int | None:
        return None if self.store.clock == NO_TIME else self.store.clock

    def end_of_step(self, stamp: int) -> int:
        """The last stamp of the step that a stamp belongs to."""
        log = self.store.log
        if stamp in (0, self.stamp):
            return stamp
        seq = log[stamp - 1].seq
        return bisect_right(range(self.stamp), seq, stamp, key=lambda at: log[at].seq)

    def room(self) -> int:
        """How many bytes of events the graph can take before its 32-bit positions run out."""
        return (MAX_POSITIONS - self.store.positions) // _POSITIONS_PER_BYTE

    def check_room(self, batch: EventBatch) -> None:
        """Raise `EventError` for a batch that may not fit, unless it only deletes."""
        if len(batch.to_bytes()) > self.room() and not batch.only_deletes():
            raise EventError(
                "the graph is as large as its 32-bit positions allow, and takes only deletions "
                "and ticks; delete some, and then restore it from a snapshot"
            )

    def apply(self, batch: EventBatch, first: int, stop: int) -> None:
        """Apply steps `first` to `stop` of a batch. Their records stay until `compact`."""
        self._expiry.prepare()
        apply_steps(self.store, batch.columns, first, stop)
        if self._incidents.length:
            incidents.report(self.store, batch, self.problems)
        if self._named_types.unknown:
            self._check_retained_types()

    def count_too_old(self, batch: EventBatch, clock: int | None) -> tuple[int, int | None]:
        """How many of a batch's edges would arrive past the retention, and the clock after it.

        `clock` is the clock before the batch, so several batches can be counted before any applies.
        """
        clock = NO_TIME if clock is None else clock
        count, clock = previews.count_too_old(self.store, batch.columns, clock)
        return count, None if clock == NO_TIME else clock

    def count_past(self, retention: Spans, clock: int | None = None) -> int:
        """How many edges a retention would delete now, or with the clock at a later time."""
        spans, types = TypeSpans(), Vocabulary(self)
        types.fill(spans, retention)
        return previews.count_past(self.store, spans, self.store.clock if clock is None else clock)

    def overlap(self, batch: EventBatch, through: int) -> Overlap:
        """Compare a batch's inserts with the graph, less the files' rows after step `through`."""
        self.check_room(batch)  # The comparison interns the batch's texts for a moment.
        comparison = Comparison(through=through, reads_left=limits.MOST_EDGES_COMPARED)
        previews.compare(self.store, batch.columns, comparison)
        return Overlap(comparison.known, comparison.repeated, comparison.differing)

    def take_empty_step(self) -> None:
        self.store.seq += 1

    def retain(self, retention: Spans) -> None:
        """Take a step that sets the retention, and deletes what is past it."""
        self._expiry.add(retention.lengths(), RETENTION)
        self._expiry.remove(self.retention.lengths(), RETENTION)
        self.retention, self._retained_types = retention, Vocabulary(self)
        self._retained_types.fill(self.store.retention, retention)
        apply_retention(self.store)
        self._check_retained_types()

    def _check_retained_types(self) -> None:
        held = self.names_used(AS_TYPE) if self.retention.by_type else None
        self._named_types.check(self.retention, held, self.problems)

    def watch(self, vocabulary: Vocabulary, change_mask: int) -> None:
        """Log the edges in this mask as they leave a query's window, while the query lives."""
        spans = vocabulary.window.lengths()
        self._expiry.add(spans, change_mask)
        weakref.finalize(vocabulary, self._unwatched.append, (spans, change_mask)).atexit = False

    def names_used(self, use: int) -> list[str] | None:
        """The names ever used in this way (see `AS_LABEL`), or None if too many to track."""
        if len(self.store.symbols.strings) > MOST_NOTED:
            return None
        return list(self.uses(use))

    def uses(self, wanted: int = 0xFF) -> dict[str, int]:
        """Each name that has had one of the `wanted` uses, with the bits of all its uses."""
        uses, name = self.store.uses.array(), self.store.symbols.bytes_of
        symbols = np.flatnonzero(uses & wanted).tolist()
        return {name(symbol).decode(): int(uses[symbol]) for symbol in symbols}

    def uses_of(self, name: str) -> int:
        """The bits of all the uses that a name has had, or zero if they were not tracked."""
        symbol, uses = self.store.symbols.number_of(name), self.store.uses
        return uses[symbol] if symbol < len(uses) else 0

    def all_uses(self) -> bytes:
        """A value that changes whenever any name gets a new use."""
        return self.store.uses.to_bytes()

    def note_uses(self, uses: Mapping[str, int]) -> None:
        """Add the uses that `uses` returned for another graph."""
        store = self.store
        for name, use in uses.items():
            if (symbol := store.symbols.hold(name)) < MOST_NOTED:
                store.uses.resize(max(len(store.uses), symbol + 1))
                store.uses[symbol] |= use

    def compact(self) -> None:
        """Drop the log records that no pin needs, and the names and windows of dead queries."""
        store = self.store
        while self._unwatched:
            self._expiry.remove(*self._unwatched.pop())
        while self.unneeded:
            names, number = self.unneeded.pop()
            names.drop(number)
        pins, latest = list(self.pins) if self.pins else [], store.step_start
        count = min(pin.stamp for pin in pins) if pins else latest
        # Compaction renumbers the records that stay, so it waits until they are at most half.
        if count > 0 and 2 * count >= latest:
            if count > (most := max(limits.RECORDS_PER_COMPACTION, latest // 16)):
                count = self.end_of_step(most)
            compact_log(self.store, count)
            for pin in pins:
                pin.stamp -= count

    def bytes_in_use(self) -> int:
        """The graph's memory, without the log and the space that deletions have freed for reuse."""
        store, lists = self.store, self.store.adjacency
        by_edge: list[Vec[Any]] = [store.edges, store.details, store.times, store.unused_edges]
        by_edge += store.generated, store.links
        by_node: list[Vec[Any]] = [store.nodes, store.degrees, store.known_labels, lists.first]
        idle = _bytes_of(len(store.unused_edges), *by_edge)
        idle += _bytes_of(len(store.node_ids.unused), *by_node)
        idle += _bytes_of(len(store.symbols.unused), store.edges_by_type)
        idle += _bytes_of(len(store.label_sets.unused), store.nodes_by_label_set)
        idle += _bytes_of(len(lists.unused_runs), lists.hub_runs, lists.unused_runs)
        idle += _bytes_of(lists.bound_space.idle, lists.bounds)
        idle += _bytes_of(UNIT * lists.columns.space.idle, lists.columns.words)
        idle += _bytes_of(store.cell_space.idle, store.cells)
        tables = [store.edges_by_id, store.indexed_pairs, store.shared_ranges]
        for names in (store.node_ids, store.symbols, store.strings, store.label_sets):
            idle += _bytes_of(len(names.unused), names.strings) + 8 * names.words.idle
            tables.append(names.numbers)
        for table in tables:  # A table that has only grown is at least a third full.
            idle += _bytes_of(max(0, len(table.slots) - 3 * table.count), table.slots)
        of_log = (store.log, store.outlines, store.recent)
        return store.memory_bytes() - idle - sum(array.memory_bytes() for array in of_log)

    def statistics(self) -> Statistics:
        store = self.store
        by_label, types = Vec[int](), self._by_name(store.edges_by_type)
        by_label.resize(len(store.symbols.strings))
        labels.count_nodes(store, by_label, Vec[int]())
        return Statistics(
            seq=store.seq,
            clock=self.clock,
            nodes=store.node_count,
            edges=sum(types.values()),
            labels=self._by_name(by_label),
            types=types,
            absent_deletes=store.absent_deletes,
            out_of_order_events=store.out_of_order_events,
            memory_bytes=store.memory_bytes(),
        )

    def _by_name(self, by_symbol: Vec[int]) -> dict[str, int]:
        counts, name = by_symbol.array(), self.store.symbols.bytes_of
        symbols = np.flatnonzero(counts).tolist()
        return dict(sorted((name(symbol).decode(), int(counts[symbol])) for symbol in symbols))
