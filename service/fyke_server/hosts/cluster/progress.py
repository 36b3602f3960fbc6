"""A shard's commits as records, and those records as what its next owner starts from.

One transaction writes to three kinds of topic, each at the shard's own partition:

- `changes` gets a message for each graph that has any. Subscribers resume in these.
- `outbox.SINK` gets a message for each batch.
- `progress` is compacted. It has the shard's last `Commit` under an empty key, a `GraphProgress`
  under its graph's name, and a `QueryState` under `GRAPH/QUERY`. The pages of a query's stored keys
  are under `GRAPH/QUERY/SINK/NUMBER`. A consumer group's offsets would do for a graph's progress,
  but a broker forgets those when they are a week old.
"""

import secrets
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
from msgspec import Struct

from fyke.rows import ChangeBlock
from fyke_server.connectors.kafka.consumer import Reader
from fyke_server.connectors.kafka.producer import Content, KeyValue
from fyke_server.graph.commands import Suspend
from fyke_server.graph.machine import StateMachine
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.broker import Topics
from fyke_server.hosts.cluster.framing import read_to_end
from fyke_server.storage.ledger import Partition
from fyke_server.storage.protocols import KeyPage, Route, SinkRecords
from fyke_server.storage.snapshots import SavedBlock

_encode = msgspec.msgpack.encode
_MOST_RECENT = 10_000  # Commits whose changes the next owner loads: a quarter of an hour, or more.


class QueryState(Struct, array_like=True):
    """What only a query's owner knows of it, since it does not follow from the log."""

    query_id: str
    counts: dict[str, int]
    suspension: Suspend | None
    routes: list[Route]
    floor: int = 0  # Subscribers can resume only after this step, such as one at which it resumed.

    @classmethod
    def of(cls, state: StateMachine, name: str) -> "QueryState":
        query, counts = state.queries[name], state.queries.counts(name)
        routes = list(state.sinks.routes.get(name, {}).values())
        return cls(query.query_id, counts, query.suspension, routes, state.history.feed(name).floor)


class Ownership(Struct, array_like=True):
    """Which process runs a shard's queries of one graph, and what is known against them."""

    url: str = ""
    process: str = ""  # Empty once it has stopped in good order.
    poison: list[str] = []  # The ids of queries that are to be suspended, and never built.
    is_tested: bool = True  # Until it is, only a dry run has the queries.
    suspects: tuple[str, ...] = ()  # Those that have been at work in it for a while,
    deaths: int = 0  # and how many members in a row have died with them so.


class Changes(NamedTuple):
    query_id: str
    time: float
    block: ChangeBlock


@dataclass
class Output:
    """What one shard has of one graph, from its last commit up to an offset of the log."""

    offset: int = 0
    changes: list[Changes] = field(default_factory=list)
    batches: list[SinkRecords] = field(default_factory=list)
    queries: dict[str, QueryState | None] = field(default_factory=dict)  # None if it was dropped.
    key_pages: dict[KeyPage, bytes | None] = field(default_factory=dict)
    ownership: Ownership | None = None

    def __bool__(self) -> bool:
        """Whether there is more to it than progress."""
        return bool(
            self.changes or self.batches or self.queries or self.key_pages or self.ownership
        )

    def extend(self, later: "Output") -> None:
        self.offset, self.ownership = (
            max(self.offset, later.offset),
            later.ownership or self.ownership,
        )
        self.changes += later.changes
        self.batches += later.batches
        self.queries |= later.queries
        self.key_pages |= later.key_pages

    def size(self) -> int:
        texts = sum(len(each.block.text) for each in self.changes)
        texts += sum(len(page or b"") for page in self.key_pages.values())
        return texts + sum(len(each.lines) for each in self.batches)


@dataclass
class ShardCheckpoint:
    """One shard's queries of one graph, as of an offset of the log."""

    offset: int = 0
    queries: dict[str, QueryState] = field(default_factory=dict)
    changes: list[Changes] = field(default_factory=list)
    floor: int = 0  # Those are all the changes after this step.
    key_pages: dict[KeyPage, bytes] = field(default_factory=dict)
    ownership: Ownership = field(default_factory=Ownership)  # Its last owner's.
    poison: set[str] = field(default_factory=set)


class Amount(Struct, array_like=True, frozen=True):
    records: int = 0
    bytes: int = 0


class Commit(Struct, array_like=True):
    id: str = ""  # Random, so that a writer can tell whether the last was its own.
    history_from: int = 0  # An offset in `changes`.
    sink_totals: dict[str, Amount] = {}  # All that each sink has been given.


class GraphProgress(Struct, array_like=True):
    offset: int = 0
    changed: int = 0  # The last step with a change.
    ownership: Ownership | None = None


class OutboxBatch(Struct, array_like=True):
    """A batch in an outbox topic."""

    id: str
    key: str
    lines: bytes
    before: Amount
    after: Amount


class _StoredChanges(Struct, array_like=True):
    graph: str
    floor: int  # The last step with a change before these.
    blocks: list[SavedBlock]  # Each has its query's id for a name.


class ShardProgress:
    """What a shard has committed. `records` leaves it as it is, and returns the next."""

    def __init__(self, topics: Topics, shard: int) -> None:
        self._topics, self._shard = topics, shard
        self.commit = Commit()
        self.graphs: dict[str, GraphProgress] = {}
        self._recent = deque[tuple[int, int]]()  # Where each commit's changes end, and their size.
        self._unwritten_bytes = 0  # The size of changes whose end is not known yet.

    def offset(self, graph: str) -> int:
        return self.graphs.get(graph, GraphProgress()).offset

    def ownership(self, graph: str) -> Ownership | None:
        return self.graphs.get(graph, GraphProgress()).ownership

    async def last_commit(self, reader: Reader) -> str:
        value = (await self._latest(reader)).get(b"")
        return msgspec.msgpack.decode(value, type=Commit).id if value else ""

    async def load(self, reader: Reader) -> dict[str, ShardCheckpoint]:
        """Read the shard's state by graph. The writers before this one must have been fenced."""
        checkpoints: dict[str, ShardCheckpoint] = defaultdict(ShardCheckpoint)
        for key, value in (await self._latest(reader)).items():
            graph, *path = key.decode().split("/")
            if len(path) == len(KeyPage._fields):
                checkpoints[graph].key_pages[KeyPage(path[0], path[1], int(path[2]))] = value
            elif path:
                checkpoints[graph].queries[path[0]] = msgspec.msgpack.decode(value, type=QueryState)
            elif graph:
                progress = self.graphs[graph] = msgspec.msgpack.decode(value, type=GraphProgress)
                checkpoint, ownership = checkpoints[graph], progress.ownership or Ownership()
                checkpoint.offset, checkpoint.floor = progress.offset, progress.changed
                checkpoint.ownership, checkpoint.poison = ownership, set(ownership.poison)
            else:
                self.commit = msgspec.msgpack.decode(value, type=Commit)
        reassembler, changes = framing.Reassembler(), self._topics.changes(self._shard)
        for records in await read_to_end(reader, changes, self.commit.history_from):
            for message in reassembler.add(records):
                recent = msgspec.msgpack.decode(message.content, type=_StoredChanges)
                checkpoint = checkpoints[recent.graph]
                checkpoint.floor = min(checkpoint.floor, recent.floor)
                checkpoint.changes += [Changes(b.query, b.time, b.block()) for b in recent.blocks]
                self._recent.append((message.end, len(message.content)))
        return dict(checkpoints)

    def records(
        self, outputs: Mapping[str, Output]
    ) -> tuple[dict[Partition, Content], "ShardProgress"]:
        topics, shard, after = self._topics, self._shard, self._next()
        messages: dict[Partition, list[bytes]] = defaultdict(list)
        states: list[KeyValue] = []
        for graph, output in outputs.items():
            before = self.graphs.get(graph, GraphProgress())
            changed = before.changed
            if output.changes:
                blocks = [SavedBlock.of(*each) for each in output.changes]
                recent = _encode(_StoredChanges(graph, changed, blocks))
                messages[topics.changes(shard)].append(recent)
                after._unwritten_bytes += len(recent)
                changed = max(int(each.block.seqs[-1]) for each in output.changes)
            for sink, key, lines in output.batches:
                total = after.commit.sink_totals.get(sink, Amount())
                more = Amount(total.records + lines.count(b"\n"), total.bytes + len(lines))
                sent = OutboxBatch(secrets.token_hex(12), key, lines, total, more)
                messages[topics.outbox(sink, shard)].append(_encode(sent))
                after.commit.sink_totals[sink] = more
            for name, saved in output.queries.items():
                states.append((f"{graph}/{name}".encode(), _encode(saved) if saved else None))
            for page, content in output.key_pages.items():
                states.append(("/".join(map(str, (graph, *page))).encode(), content))
            offset, ownership = (
                max(before.offset, output.offset),
                output.ownership or before.ownership,
            )
            after.graphs[graph] = GraphProgress(offset, changed, ownership)
            states.append((graph.encode(), _encode(after.graphs[graph])))
        states.append((b"", _encode(after.commit)))
        records: dict[Partition, Content] = {topics.progress(shard): states}
        return records | {own: framing.framed(each) for own, each in messages.items()}, after

    def record_ends(self, ends: Mapping[Partition, int]) -> None:
        """Note where the records that made these progress have come to lie."""
        if end := ends.get(self._topics.changes(self._shard)):
            self._recent.append((end, self._unwritten_bytes))
            self._unwritten_bytes = 0

    def _next(self) -> "ShardProgress":
        after = ShardProgress(self._topics, self._shard)
        after.commit = Commit(
            secrets.token_hex(8), self.commit.history_from, dict(self.commit.sink_totals)
        )
        after.graphs, after._recent = dict(self.graphs), self._recent.copy()
        after._unwritten_bytes = self._unwritten_bytes
        size = sum(own for _, own in after._recent)
        while len(after._recent) > 1 and (
            size > self._topics.history_bytes or len(after._recent) > _MOST_RECENT
        ):
            after.commit.history_from, oldest = after._recent.popleft()
            size -= oldest
        return after

    async def _latest(self, reader: Reader) -> dict[bytes, bytes]:
        latest: dict[bytes | None, bytes | None] = {}
        for records in await read_to_end(reader, self._topics.progress(self._shard)):
            latest |= zip(records.keys, records.values, strict=True)
        return {key or b"": value for key, value in latest.items() if value}
