"""Write a shard's commits as Kafka records, and read them back for the shard's next owner.

A replica gives a shard an `Output`: what the shard's queries produced from a stretch of one graph's
log. A commit stores the outputs in one transaction. The next owner reads all commits as one
`ShardCheckpoint` for each graph. Each topic has a partition for the shard:

- `changes` gets a message for each graph whose queries changed. Subscribers resume from these.
- `outbox.SINK` gets an `OutboxBatch` for each batch of the sink's records.
- `progress` is compacted. It has the last `Commit` under an empty key, a `GraphProgress` under
  `GRAPH`, a `QueryState` under `GRAPH/QUERY`, and the pages of a query's stored keys under
  `GRAPH/QUERY/SINK/NUMBER`. A consumer group's offsets are not used, since brokers expire them.

The structs are stored as arrays. So their fields keep their order, and a new one needs a default.
"""

import copy
import secrets
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import msgspec
from msgspec import Struct

from fyke.rows import ChangeBlock
from fyke_server.connectors.kafka.consumer import Reader
from fyke_server.connectors.kafka.producer import Content, KeyValue
from fyke_server.graph.commands import Suspend
from fyke_server.graph.machine import StateMachine
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.broker import Topics
from fyke_server.storage.ledger import Partition
from fyke_server.storage.protocols import KeyPage, Route, SinkRecords
from fyke_server.storage.snapshots import SavedBlock

_encode, _decode = msgspec.msgpack.encode, msgspec.msgpack.decode
_MOST_RECENT = 10_000  # Commits whose changes the next owner loads: a quarter of an hour, or more.


class QueryState(Struct, array_like=True):
    """The part of a query's state that does not follow from the log, so only its owner knows it."""

    query_id: str
    counts: dict[str, int]
    suspension: Suspend | None
    routes: list[Route]
    floor: int = 0  # See `Feed` for this field and the next.
    former: tuple[str, int] | None = None

    @classmethod
    def of(cls, state: StateMachine, name: str) -> Self:
        query, counts = state.queries[name], state.queries.counts(name)
        routes, feed = list(state.sinks.routes.get(name, {}).values()), state.history.feed(name)
        return cls(query.query_id, counts, query.suspension, routes, feed.floor, feed.former)


class Ownership(Struct, array_like=True):
    """Which process runs a shard's queries of one graph. `dry_run.py` explains its use."""

    url: str = ""
    process: str = ""  # Empty once the process has stopped in good order.
    poison: list[str] = []  # The ids of queries that are to be suspended without being built.
    is_tested: bool = True  # False while a dry run is testing the queries.
    suspects: tuple[str, ...] = ()  # The ids of the queries on which that dry run is busy.
    deaths: int = 0  # How many members in a row have died with the same suspects.


class Changes(NamedTuple):
    query_id: str
    time: float  # When they were published, in Unix seconds.
    block: ChangeBlock


@dataclass
class Output:
    """What a shard's queries of one graph have produced, up to an offset of the graph's log."""

    offset: int = 0
    changes: list[Changes] = field(default_factory=list)
    batches: list[SinkRecords] = field(default_factory=list)
    queries: dict[str, QueryState | None] = field(default_factory=dict)  # None if it was dropped.
    key_pages: dict[KeyPage, bytes | None] = field(default_factory=dict)  # None deletes a page.
    ownership: Ownership | None = None

    def __bool__(self) -> bool:
        """Whether there is anything to commit besides the offset."""
        return any((self.changes, self.batches, self.queries, self.key_pages, self.ownership))

    def extend(self, later: "Output") -> None:
        self.offset = max(self.offset, later.offset)
        self.changes += later.changes
        self.batches += later.batches
        self.queries |= later.queries
        self.key_pages |= later.key_pages
        self.ownership = later.ownership or self.ownership

    def size(self) -> int:
        texts = sum(len(each.block.text) for each in self.changes)
        texts += sum(len(page or b"") for page in self.key_pages.values())
        return texts + sum(len(each.lines) for each in self.batches)


@dataclass
class ShardCheckpoint:
    """The state from which a replica can go on with a shard's queries, at an offset of the log."""

    offset: int = 0
    queries: dict[str, QueryState] = field(default_factory=dict)
    changes: list[Changes] = field(default_factory=list)
    floor: int = 0  # `changes` has every change after this step.
    key_pages: dict[KeyPage, bytes] = field(default_factory=dict)
    ownership: Ownership = field(default_factory=Ownership)  # As the last owner committed it.
    poison: set[str] = field(default_factory=set)  # A dry run may add to those of `ownership`.

    @classmethod
    def take(cls, state: StateMachine, names: Sequence[str], offset: int) -> Self:
        """Take some queries out of a state machine. Their subscribers are told to ask again."""
        checkpoint = cls(offset)
        for when, block in state.history.changes_of(names):
            checkpoint.changes.append(Changes(state.queries[block.query].query_id, when, block))
        for name in names:
            checkpoint.queries[name] = QueryState.of(state, name)
            checkpoint.key_pages |= state.sinks.unload(name)
            state.queries.send_away(name)
        return checkpoint


class Amount(Struct, array_like=True, frozen=True):
    records: int = 0
    bytes: int = 0


class Commit(Struct, array_like=True):
    id: str = ""  # Random, so that a writer can tell whether the last commit was its own.
    history_from: int = 0  # The offset in `changes` from which the next owner reads.
    sink_totals: dict[str, Amount] = {}  # By sink, all that has ever been put in its outbox.


class GraphProgress(Struct, array_like=True):
    offset: int = 0  # The shard has committed its output for the log up to here.
    changed: int = 0  # The last step with a change.
    ownership: Ownership | None = None


class OutboxBatch(Struct, array_like=True):
    id: str
    key: str  # The query's name.
    lines: bytes
    before: Amount  # The sink's totals before and after the batch, which measure a backlog.
    after: Amount


class _StoredChanges(Struct, array_like=True):
    graph: str
    floor: int  # The last step with a change before these.
    blocks: list[SavedBlock]  # Each has its query's id in the place of a name.


class ShardProgress:
    """What one shard has committed so far."""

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
        return _decode(value, type=Commit).id if value else ""

    async def load(self, reader: Reader) -> dict[str, ShardCheckpoint]:
        """Read the shard's checkpoints, by graph. Earlier writers must have been fenced."""
        checkpoints: dict[str, ShardCheckpoint] = defaultdict(ShardCheckpoint)
        for key, value in (await self._latest(reader)).items():
            graph, *path = key.decode().split("/")
            if len(path) == len(KeyPage._fields):
                checkpoints[graph].key_pages[KeyPage(path[0], path[1], int(path[2]))] = value
            elif path:
                checkpoints[graph].queries[path[0]] = _decode(value, type=QueryState)
            elif graph:
                progress = self.graphs[graph] = _decode(value, type=GraphProgress)
                checkpoint, ownership = checkpoints[graph], progress.ownership or Ownership()
                checkpoint.offset, checkpoint.floor = progress.offset, progress.changed
                checkpoint.ownership, checkpoint.poison = ownership, set(ownership.poison)
            else:
                self.commit = _decode(value, type=Commit)
        changes = self._topics.changes(self._shard)
        for message in await framing.read_messages(reader, changes, self.commit.history_from):
            stored = _decode(message.content, type=_StoredChanges)
            checkpoint = checkpoints[stored.graph]
            checkpoint.floor = min(checkpoint.floor, stored.floor)
            checkpoint.changes += [Changes(b.query, b.time, b.block()) for b in stored.blocks]
            self._recent.append((message.end, len(message.content)))
        return dict(checkpoints)

    def records(self, outputs: Mapping[str, Output]) -> tuple[dict[Partition, Content], Self]:
        """Return the records of a commit, and the progress that holds if the commit succeeds."""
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
                batch = OutboxBatch(secrets.token_hex(12), key, lines, total, more)
                messages[topics.outbox(sink, shard)].append(_encode(batch))
                after.commit.sink_totals[sink] = more
            for name, saved in output.queries.items():
                states.append((f"{graph}/{name}".encode(), _encode(saved) if saved else None))
            for page, content in output.key_pages.items():
                states.append(("/".join(map(str, (graph, *page))).encode(), content))
            offset = max(before.offset, output.offset)
            ownership = output.ownership or before.ownership
            after.graphs[graph] = GraphProgress(offset, changed, ownership)
            states.append((graph.encode(), _encode(after.graphs[graph])))
        states.append((b"", _encode(after.commit)))
        records: dict[Partition, Content] = {topics.progress(shard): states}
        return records | {to: framing.framed(each) for to, each in messages.items()}, after

    def record_ends(self, ends: Mapping[Partition, int]) -> None:
        """Note the offsets at which the broker put the last commit's records."""
        if end := ends.get(self._topics.changes(self._shard)):
            self._recent.append((end, self._unwritten_bytes))
            self._unwritten_bytes = 0

    def _next(self) -> Self:
        """Return a copy for the next commit, without the changes that are too old to load."""
        after, last = copy.copy(self), self.commit
        after.commit = Commit(secrets.token_hex(8), last.history_from, dict(last.sink_totals))
        after.graphs, after._recent = dict(self.graphs), self._recent.copy()
        size = sum(size for _, size in after._recent)
        while len(after._recent) > 1 and (
            size > self._topics.history_bytes or len(after._recent) > _MOST_RECENT
        ):
            after.commit.history_from, oldest = after._recent.popleft()
            size -= oldest
        return after

    async def _latest(self, reader: Reader) -> dict[bytes, bytes]:
        latest: dict[bytes | None, bytes | None] = {}
        for records in await framing.read_to_end(reader, self._topics.progress(self._shard)):
            latest |= zip(records.keys, records.values, strict=True)
        return {key or b"": value for key, value in latest.items() if value}
