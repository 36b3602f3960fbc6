"""The store as Python drives it: apply steps, pin a moment for a reader, settle what none needs."""

import weakref
from collections import Counter
from dataclasses import dataclass

import numpy as np

from fyke.events import NO_TIME, EventBatch
from fyke.native.interner import Interner
from fyke.store.adjacency import END
from fyke.store.model import Store
from fyke.store.settling import settle_changes
from fyke.store.steps import apply_steps


@dataclass(frozen=True)
class Statistics:
    seq: int
    clock: int | None
    nodes: int
    edges: int
    labels: dict[str, int]
    types: dict[str, int]
    absent_deletes: int
    memory_bytes: int


class Pin:
    """Keeps the graph readable as of one step, until it is released or collected."""

    def __init__(self, graph: "Graph") -> None:
        self._pins = graph.pins
        self.seq = graph.store.seq
        self.stamp = graph.stamp  # Settling renumbers it, so read it anew for each slice of work.
        self._pins.add(self)

    @property
    def is_held(self) -> bool:
        return self in self._pins

    def release(self) -> None:
        self._pins.discard(self)


class Vocabulary:
    """The names and strings that a query mentions, which keep their numbers while it lives."""

    def __init__(self, graph: "Graph") -> None:
        self._store = graph.store
        self._held: list[tuple[Interner, int]] = []
        # The collector may run on any thread, so it leaves the release to the next `settle`.
        weakref.finalize(self, graph.unneeded.extend, self._held).atexit = False

    def symbol(self, name: str) -> int:
        return self._hold(self._store.symbols, name)

    def string(self, text: str) -> int:
        return self._hold(self._store.strings, text)

    def _hold(self, names: Interner, text: str) -> int:
        self._held.append((names, names.hold(text)))
        return self._held[-1][1]


class Graph:
    def __init__(self) -> None:
        self.unneeded: list[tuple[Interner, int]] = []
        self.pins: weakref.WeakSet[Pin] = weakref.WeakSet()
        self.store = store = Store()
        store.clock = NO_TIME
        store.default_type = store.symbols.hold("EDGE")
        # Number zero is an absent node, an absent edge and an empty list, so it needs no test.
        store.nodes.add()
        store.edges.add()
        store.adjacency.first.add()
        store.adjacency.entries.add().group = END

    @property
    def stamp(self) -> int:
        """The stamp of the latest change."""
        return self.store.step_start

    @property
    def clock(self) -> int | None:
        return None if self.store.clock == NO_TIME else self.store.clock

    def apply(self, batch: EventBatch, first: int, stop: int) -> None:
        """Apply these steps of a batch. Their changes stay in the log until `settle`."""
        apply_steps(self.store, batch.columns, first, stop)

    def settle(self) -> None:
        """Forget the changes that no pin needs, and the names that no query does."""
        while self.unneeded:
            names, number = self.unneeded.pop()
            names.drop(number)
        pins = list(self.pins) if self.pins else []
        count = min((pin.stamp for pin in pins), default=self.stamp)
        # Settling renumbers the changes that stay, so it waits until they are the lesser part.
        if count > 0 and 2 * count >= self.stamp:
            settle_changes(self.store, count)
            for pin in pins:
                pin.stamp -= count

    def statistics(self) -> Statistics:
        store = self.store
        by_type, by_set = store.edges_by_type.array(), store.nodes_by_label_set.array()
        labels: Counter[int] = Counter()
        for label_set in (np.flatnonzero(by_set[1:]) + 1).tolist():
            for label in np.frombuffer(store.label_sets.bytes_of(label_set), "<i4").tolist():
                labels[label] += int(by_set[label_set])
        types = {kind: int(by_type[kind]) for kind in np.flatnonzero(by_type).tolist()}
        return Statistics(
            seq=store.seq,
            clock=self.clock,
            nodes=store.node_count,
            edges=sum(types.values()),
            labels=self._by_name(labels),
            types=self._by_name(types),
            absent_deletes=store.absent_deletes,
            memory_bytes=store.memory_bytes(),
        )

    def _by_name(self, counts: dict[int, int]) -> dict[str, int]:
        name = self.store.symbols.bytes_of
        return dict(sorted((name(symbol).decode(), count) for symbol, count in counts.items()))
