"""A shard's commits as records, and those records as what its next owner starts from.

One transaction writes to three kinds of topic, each at the shard's own partition:

- `changes` gets a message for each graph that has any. Subscribers resume in these.
- `outbox.SINK` gets a message for each parcel.
- `progress` is compacted. It has the shard's `Tally` under an empty key, a graph's `Progress` under
  its name, and a query's `Standing` under `GRAPH/QUERY`. The pages of its stored keys are under
  `GRAPH/QUERY/SINK/NUMBER`. A consumer group's offsets would do for a graph's progress, but a
  broker forgets those when they are a week old.
"""

import secrets
from collections import defaultdict, deque
from collections.abc import Mapping

import msgspec
from msgspec import Struct

from fyke_server.connectors.kafka.consumer import Reader
from fyke_server.connectors.kafka.producer import Content, KeyValue
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.broker import Topics
from fyke_server.hosts.cluster.framing import read_to_end
from fyke_server.hosts.cluster.outputs import Changes, Custody, Holding, Output, Standing
from fyke_server.storage.ledger import Partition
from fyke_server.storage.protocols import KeyPage
from fyke_server.storage.snapshots import SavedBlock

_encode = msgspec.msgpack.encode
_MOST_RECENT = 10_000  # Commits whose changes the next owner loads: a quarter of an hour, or more.


class Amount(Struct, array_like=True, frozen=True):
    records: int = 0
    bytes: int = 0


class Tally(Struct, array_like=True):
    commit: str = ""  # Random, so that a writer can tell whether the last was its own.
    history_from: int = 0  # An offset in `changes`.
    owed: dict[str, Amount] = {}  # All that each sink has been given.


class Progress(Struct, array_like=True):
    offset: int = 0
    changed: int = 0  # The last step with a change.
    custody: Custody | None = None


class Sent(Struct, array_like=True):
    """A parcel in an outbox topic."""

    id: str
    key: str
    lines: bytes
    before: Amount
    after: Amount


class _Recent(Struct, array_like=True):
    graph: str
    floor: int  # The last step with a change before these.
    blocks: list[SavedBlock]  # Each has its query's id for a name.


class Books:
    """What a shard has committed. `records` leaves it as it is, and returns the next."""

    def __init__(self, topics: Topics, shard: int) -> None:
        self._topics, self._shard = topics, shard
        self.tally = Tally()
        self.graphs: dict[str, Progress] = {}
        self._recent = deque[tuple[int, int]]()  # Where each commit's changes end, and their size.
        self._unplaced = 0  # The size of changes whose end is not known yet.

    def offset(self, graph: str) -> int:
        return self.graphs.get(graph, Progress()).offset

    def custody(self, graph: str) -> Custody | None:
        return self.graphs.get(graph, Progress()).custody

    async def last_commit(self, reader: Reader) -> str:
        value = (await self._latest(reader)).get(b"")
        return msgspec.msgpack.decode(value, type=Tally).commit if value else ""

    async def load(self, reader: Reader) -> dict[str, Holding]:
        """Read the shard's state by graph. The writers before this one must have been fenced."""
        holdings: dict[str, Holding] = defaultdict(Holding)
        for key, value in (await self._latest(reader)).items():
            graph, *path = key.decode().split("/")
            if len(path) == len(KeyPage._fields):
                holdings[graph].key_pages[KeyPage(path[0], path[1], int(path[2]))] = value
            elif path:
                holdings[graph].standings[path[0]] = msgspec.msgpack.decode(value, type=Standing)
            elif graph:
                progress = self.graphs[graph] = msgspec.msgpack.decode(value, type=Progress)
                holding, custody = holdings[graph], progress.custody or Custody()
                holding.offset, holding.floor = progress.offset, progress.changed
                holding.custody, holding.deadly = custody, set(custody.deadly)
            else:
                self.tally = msgspec.msgpack.decode(value, type=Tally)
        reassembler, changes = framing.Reassembler(), self._topics.changes(self._shard)
        for records in await read_to_end(reader, changes, self.tally.history_from):
            for message in reassembler.add(records):
                recent = msgspec.msgpack.decode(message.content, type=_Recent)
                holding = holdings[recent.graph]
                holding.floor = min(holding.floor, recent.floor)
                holding.changes += [Changes(b.query, b.time, b.block()) for b in recent.blocks]
                self._recent.append((message.end, len(message.content)))
        return dict(holdings)

    def records(self, outputs: Mapping[str, Output]) -> tuple[dict[Partition, Content], "Books"]:
        topics, shard, after = self._topics, self._shard, self._next()
        messages: dict[Partition, list[bytes]] = defaultdict(list)
        states: list[KeyValue] = []
        for graph, output in outputs.items():
            before = self.graphs.get(graph, Progress())
            changed = before.changed
            if output.changes:
                blocks = [SavedBlock.of(*each) for each in output.changes]
                recent = _encode(_Recent(graph, changed, blocks))
                messages[topics.changes(shard)].append(recent)
                after._unplaced += len(recent)
                changed = max(int(each.block.seqs[-1]) for each in output.changes)
            for sink, key, lines in output.parcels:
                owed = after.tally.owed.get(sink, Amount())
                more = Amount(owed.records + lines.count(b"\n"), owed.bytes + len(lines))
                sent = Sent(secrets.token_hex(12), key, lines, owed, more)
                messages[topics.outbox(sink, shard)].append(_encode(sent))
                after.tally.owed[sink] = more
            for name, standing in output.standings.items():
                states.append((f"{graph}/{name}".encode(), _encode(standing) if standing else None))
            for page, content in output.key_pages.items():
                states.append(("/".join(map(str, (graph, *page))).encode(), content))
            offset, custody = max(before.offset, output.offset), output.custody or before.custody
            after.graphs[graph] = Progress(offset, changed, custody)
            states.append((graph.encode(), _encode(after.graphs[graph])))
        states.append((b"", _encode(after.tally)))
        records: dict[Partition, Content] = {topics.progress(shard): states}
        return records | {own: framing.framed(each) for own, each in messages.items()}, after

    def placed(self, ends: Mapping[Partition, int]) -> None:
        """Note where the records that made these books have come to lie."""
        if end := ends.get(self._topics.changes(self._shard)):
            self._recent.append((end, self._unplaced))
            self._unplaced = 0

    def _next(self) -> "Books":
        after = Books(self._topics, self._shard)
        after.tally = Tally(secrets.token_hex(8), self.tally.history_from, dict(self.tally.owed))
        after.graphs, after._recent = dict(self.graphs), self._recent.copy()
        after._unplaced = self._unplaced
        size = sum(own for _, own in after._recent)
        while len(after._recent) > 1 and (
            size > self._topics.history_bytes or len(after._recent) > _MOST_RECENT
        ):
            after.tally.history_from, oldest = after._recent.popleft()
            size -= oldest
        return after

    async def _latest(self, reader: Reader) -> dict[bytes, bytes]:
        latest: dict[bytes | None, bytes | None] = {}
        for records in await read_to_end(reader, self._topics.progress(self._shard)):
            latest |= zip(records.keys, records.values, strict=True)
        return {key or b"": value for key, value in latest.items() if value}
