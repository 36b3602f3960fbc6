"""Save and restore a graph, as bytes that say what it holds and not how it is laid out.

A snapshot is a series of parts. The first is a `Header` as JSON. Each later part is a letter and
MessagePack values: whole nodes after an `N`, and whole edges after an `E`. Nodes come first.

    node  id, whether an event wrote it, labels, properties
    edge  its ends' positions among the nodes (from 1), type, id or nil, time or nil, properties

Properties are a map that is sorted by name. Format 2 adds to format 1: `true` comes before an id
that is a generated one, edges with no id may repeat a pair, and a time may be after the clock.
"""

from collections.abc import Iterable
from typing import Annotated

import msgspec
from msgspec import Meta

from fyke import limits
from fyke.errors import SnapshotError
from fyke.events import NO_TIME
from fyke.native import Byte, Vec
from fyke.runtime.workers import WorkerPool
from fyke.spans import Spans
from fyke.store import Graph, Pin
from fyke.store.snapshots.linking import link_edges
from fyke.store.snapshots.loading import SLACK, load_edges, load_nodes
from fyke.store.snapshots.saving import Saver, save_edges, save_nodes

FORMAT_VERSION = 2

_NODES, _EDGES = b"N", b"E"
_Count = Annotated[int, Meta(ge=0, le=1 << 61)]
_Time = Annotated[int, Meta(ge=-(1 << 62), le=1 << 62)]


class _Versioned(msgspec.Struct):
    version: int


class Header(_Versioned):
    seq: _Count
    clock: _Time | None
    retention: dict[str, str]
    nodes: _Count
    edges: _Count
    absent_deletes: _Count
    uses: dict[str, Annotated[int, Meta(ge=1, le=255)]]  # As `Graph.uses` returns them.
    out_of_order_events: _Count = 0
    latest_event: _Time | None = None
    time_from_zero: Annotated[int, Meta(ge=0, le=1 << 32)] = 0


class GraphReader:
    """Saves the graph as of step `seq`, a part at a time, while the engine applies later steps."""

    def __init__(self, graph: Graph) -> None:
        self._store, self._pin = store, pin = graph.store, Pin(graph)
        self.seq, self.done = pin.seq, False
        self._saver = Saver(node_end=len(store.nodes), edge_end=len(store.edges))
        self._header: Header | None = Header(
            version=FORMAT_VERSION,
            seq=store.seq,
            clock=graph.clock,
            retention=graph.retention.texts(),
            nodes=store.node_count,
            edges=int(store.edges_by_type.array().sum()),
            absent_deletes=store.absent_deletes,
            uses=graph.uses(),
            out_of_order_events=store.out_of_order_events,
            latest_event=None if store.latest_event == NO_TIME else store.latest_event,
            time_from_zero=store.time_from_zero,
        )

    def read(self) -> bytes:
        """Return the next part. It takes a few milliseconds to make."""
        if header := self._header:
            self._header = None
            return msgspec.json.encode(header)
        saver = self._saver
        letter, save = (_NODES, save_nodes) if saver.node < saver.node_end else (_EDGES, save_edges)
        saver.data.assign(letter)
        save(saver, self._store, self._pin.stamp, limits.ELEMENTS_PER_PART, limits.PART_BYTES)
        if saver.edge == saver.edge_end:
            self.close()
        return saver.data.to_bytes()

    def close(self) -> None:
        self.done = True
        self._pin.release()


def restore(parts: Iterable[bytes], workers: WorkerPool) -> Graph:
    """Build a graph. Raises `SnapshotError` unless these are all a snapshot's parts, in order."""
    graph, rest, data = Graph(), iter(parts), Vec[Byte]()
    store = graph.store
    try:
        header = _header_of(next(rest, b""))
        store.clock = store.compacted_clock = NO_TIME if header.clock is None else header.clock
        for part in rest:
            data.assign(part)
            data.resize(len(part) + SLACK)
            if part.startswith(_NODES):
                load_nodes(store, data)
                graph.compact()
            elif part.startswith(_EDGES):
                load_edges(store, data)
            else:
                raise ValueError("a part is of no known kind")
        if (store.node_count, len(store.edges) - 1) != (header.nodes, header.edges):
            raise ValueError("it has other numbers of nodes and edges than its header says")
        link_edges(store, workers)
        if retention := Spans.parse(header.retention):
            graph.retain(retention)
            graph.compact()
    except (ValueError, RecursionError) as error:
        raise SnapshotError(f"the snapshot cannot be read: {error}") from None
    graph.note_uses(header.uses)
    store.seq, store.absent_deletes = header.seq, header.absent_deletes
    store.out_of_order_events = header.out_of_order_events
    store.latest_event = NO_TIME if header.latest_event is None else header.latest_event
    store.time_from_zero = header.time_from_zero
    return graph


def _header_of(part: bytes) -> Header:
    version = msgspec.json.decode(part, type=_Versioned).version
    if not 1 <= version <= FORMAT_VERSION:
        cause = f"its graph has format {version}, and this fyke reads up to {FORMAT_VERSION}"
        raise ValueError(cause)
    return msgspec.json.decode(part, type=Header)
