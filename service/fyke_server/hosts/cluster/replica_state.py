"""Give the state machine a cluster's log and outbox, and apply a log topic's messages to it.

A member has the whole graph and every query's definition. It maintains only the queries of the
shards that it has adopted, and gathers their effects into one `Output` for each shard. Nothing here
talks to Kafka: `replica.py` reads the messages, and `shard.py` commits the outputs. Only the
sequencer's thread may call a `ReplicaState`.

Invariant: a shard is adopted at exactly the offset up to which its outputs have been taken before.
So its outputs have no gap and no repeat, however often the shard moves.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from itertools import groupby
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from fyke import EventBatch, QueryError
from fyke.errors import FykeError
from fyke.problems import QUIET_SECONDS
from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError
from fyke_server.graph import commands
from fyke_server.graph.builds import Build
from fyke_server.graph.commands import Amend, Command, Control, Register, Retain
from fyke_server.graph.dispatch import sinks_named
from fyke_server.graph.machine import Outcome, Role, StateMachine, new_engine
from fyke_server.graph.recovery import restore_newest
from fyke_server.graph.retention import log_retention
from fyke_server.hosts.cluster.framing import Message
from fyke_server.hosts.cluster.progress import Changes, Output, QueryState, ShardCheckpoint
from fyke_server.hosts.cluster.registry import Placement
from fyke_server.hosts.startup import log_discarded_patch
from fyke_server.storage.database import Database
from fyke_server.storage.ledger import Delivery, Idempotency, Ledger, Partition, Receipt, Rejected
from fyke_server.storage.log import ENTRY_BYTES
from fyke_server.storage.protocols import Effects, Entry, Mark, SinkRecords, SnapshotStore

logger = logging.getLogger(__name__)

_LOGGED_SECONDS = 120  # Older commands get no line in the server's log: each replay repeats them.
_POISON = "the process that maintained it died of it"


class _StoredDelivery(msgspec.Struct, array_like=True):
    events: bytes
    idempotency: Idempotency | None
    offsets: list[tuple[Partition, int]]
    rejected: list[Rejected]
    bookmarks: list[tuple[Partition, bytes]] = []


def encode(command: Command) -> bytes:
    """Return the message for a command in a log topic: MessagePack for events, else JSON."""
    if not isinstance(command, Delivery):
        return commands.encode(command).encode()
    offsets, bookmarks = list(command.offsets.items()), list(command.bookmarks.items())
    fields = command.events.to_bytes(), command.idempotency, offsets, command.rejected, bookmarks
    return msgspec.msgpack.encode(_StoredDelivery(*fields))


def decode(content: bytes) -> Command:
    if content.startswith(b"{"):
        return commands.decode(content)
    stored = msgspec.msgpack.decode(content, type=_StoredDelivery)
    events, offsets = EventBatch.from_bytes(stored.events), dict(stored.offsets)
    return Delivery(events, stored.idempotency, offsets, stored.rejected, dict(stored.bookmarks))


class TopicLog:
    """The `Log` of a replica: its offset in the log topic, and the ledger as of that offset.

    An entry is in the topic before it is applied, so `append` only counts its bytes. The ledger is
    in memory, and snapshots save it. A `Mark` is the `end` and the `resume` of the last message.
    """

    def __init__(self, mark: Mark, ledger: bytes | bytearray) -> None:
        self.offset, self.resume = mark
        self.ledger, self.volume = Ledger(Database.in_memory(ledger)), 0

    def transaction(self) -> AbstractContextManager[None]:
        return self.ledger.db.transaction()

    def append(self, entry: Entry) -> None:
        self.volume += ENTRY_BYTES + len(entry)

    def checkpoint(self) -> tuple[Mark, bytes]:
        return (self.offset, self.resume), self.ledger.db.image()

    def close(self) -> None:
        self.ledger.db.close()


class ShardOutbox:
    """The `Outbox` of a replica: it adds each effect to the `Output` of its query's shard."""

    def __init__(
        self, placement: Placement, log: TopicLog, id_of: Callable[[str], str | None]
    ) -> None:
        """`id_of` gives a query's id, or None for a temporary query."""
        self._placement, self._log, self._id_of = placement, log, id_of
        self.outputs: dict[int, Output] = {}  # One for each adopted shard.
        self.touched: set[str] = set()  # The queries whose `QueryState` may have changed.
        self.busy_at = dict.fromkeys(placement.shards, log.offset)  # Of each last effect.

    def commit(self, effects: Effects) -> None:
        for block in effects.changes:
            if len(block) and (query_id := self._id_of(block.query)):
                self._output_of(block.query).changes.append(Changes(query_id, time.time(), block))
                self.touched.add(block.query)
        for records in effects.records:
            self.put_with_entry(records)
        for page, content in effects.key_pages.items():
            self._output_of(page.query).key_pages[page] = content
        for name in effects.queries | effects.routes.keys():
            self._output_of(name)
            self.touched.add(name)

    def put_with_entry(self, records: SinkRecords) -> None:
        self._output_of(records.query).batches.append(records)

    def backlog_bytes(self) -> Mapping[str, int]:
        return {}  # The records wait in Kafka, where no limit of fyke's applies.

    def _output_of(self, name: str) -> Output:
        """For a shard that has not been adopted, return an output that nobody keeps."""
        shard = self._placement.shard_of(name)
        self.busy_at[shard] = self._log.offset
        return self.outputs[shard] if shard in self.outputs else Output()


class Applied(NamedTuple):
    outcomes: dict[bytes, Outcome | Receipt | FykeError]  # By ticket.
    outputs: dict[int, Output]  # By shard.


class ReplicaState:
    def __init__(
        self, store: SnapshotStore, settings: Settings, placement: Placement, offset: int
    ) -> None:
        """Restore the newest snapshot that is not past `offset`. May raise `OSError`."""
        engine, positions = new_engine(settings), [at for at in store.positions() if at <= offset]
        snapshot, flaws = restore_newest(store, engine, positions, lambda mark: True)
        for position, flaw in flaws.items():
            said = "the snapshot at offset %d of the graph %r is damaged: %s"
            logger.warning(said, position, settings.graph, flaw)
        self.placement, self.log = placement, TopicLog(snapshot.mark, snapshot.ledger)
        self._outbox = ShardOutbox(placement, self.log, self._id_of)
        self.machine = machine = StateMachine(engine, self.log, self._outbox, settings)
        self._offered: dict[bytes | str, Build] = {}
        self._poison: set[str] = set()  # The ids of queries that would kill the process.
        machine.role = Role(self._owns, self._veto)
        machine.restore(snapshot)

    def offer(self, key: bytes | str, build: Build, pins: ExitStack) -> None:
        """Keep a built query until the pins close, for the message or the name that needs it."""
        self._offered[key] = build
        pins.callback(self._offered.pop, key, None)

    def apply(self, messages: Sequence[Message], *, is_quiet: bool = False) -> Applied:
        """Execute the messages' commands. Consecutive deliveries are applied as one batch."""
        machine, log = self.machine, self.log
        outcomes: dict[bytes, Outcome | Receipt | FykeError] = {}
        decoded = [(message, decode(message.content)) for message in messages]
        recent = time.time() - QUIET_SECONDS
        runs = groupby(decoded, lambda pair: (isinstance(pair[1], Delivery), pair[0].time < recent))
        for (_, is_old), run in runs:
            deliveries = {}
            for message, command in run:
                log.offset, log.resume = message.end, message.resume
                if isinstance(command, Delivery):
                    deliveries[message.ticket] = command
                else:
                    is_logged = not is_quiet and time.time() - message.time < _LOGGED_SECONDS
                    ticket = message.ticket
                    outcomes[ticket] = self._execute(command, ticket, is_logged=is_logged)
            if deliveries:
                receipts = machine.deliver(list(deliveries.values()), checks_room=False)
                outcomes |= zip(deliveries, receipts, strict=True)
                if is_old:  # Their problems would have cleared on a member that had kept up.
                    machine.engine.forget_past_problems()
        machine.measure()
        return Applied(outcomes, self._take_outputs())

    def names_of(self, shard: int) -> list[str]:
        return [n for n in self.machine.queries.names() if self.placement.shard_of(n) == shard]

    def was_idle(self, shard: int, since: int) -> bool:
        """Say whether a shard has had no query and no effect since an offset."""
        return self._outbox.busy_at[shard] <= since and not self.names_of(shard)

    def adopt(self, shard: int, checkpoint: ShardCheckpoint) -> dict[int, Output]:
        """Start to maintain a shard's queries from a checkpoint. Return the first outputs."""
        machine, history, names = self.machine, self.machine.history, self.names_of(shard)
        self._outbox.outputs[shard] = Output()
        self._poison |= checkpoint.poison
        routes, changes = {}, defaultdict(list)
        for query_id, when, block in checkpoint.changes:
            changes[query_id].append((when, block))
        for name in names:
            query, saved = machine.queries[name], checkpoint.queries[name]
            assert saved.query_id == query.query_id, "it is committed with the registration"
            floor = max(checkpoint.floor, saved.floor, history.feed(name).floor)
            machine.queries.open(name, query, floor)
            history.feed(name).former = saved.former
            history.restore((when, replace(b, query=name)) for when, b in changes[query.query_id])
            if saved.routes:  # In the cluster format 1, a route has no id of its own.
                routes[name] = [
                    route._replace(query_id=route.query_id or query.query_id)
                    for route in saved.routes
                ]
        machine.sinks.load(routes, checkpoint.key_pages)
        for name in names:
            saved = checkpoint.queries[name]
            if not saved.suspension:
                self._check_sinks(name)
            machine.adopt(name, saved.suspension, saved.counts, self._offered.pop(name, None))
            if QueryState.of(machine, name) == saved:
                self._outbox.touched.discard(name)
        return self._take_outputs()

    def release(self, shard: int) -> ShardCheckpoint:
        """Stop maintaining a shard's queries. Another replica can adopt them from the result."""
        checkpoint = ShardCheckpoint.take(self.machine, self.names_of(shard), self.log.offset)
        checkpoint.poison = set(self._poison)
        del self._outbox.outputs[shard]
        self._outbox.busy_at[shard] = self.log.offset
        return checkpoint

    def _execute(self, command: Control, ticket: bytes, *, is_logged: bool) -> Outcome | FykeError:
        retention, queries = self.machine.engine.retention, self.machine.queries
        old = queries.get(command.name) if isinstance(command, Register) else None
        try:
            outcome = self.machine.execute(command, self._offered.pop(ticket, None))
        except ServeError:
            raise
        except FykeError as refusal:
            if is_logged and isinstance(command, Register) and command.is_configured:
                logger.warning("the configured query %r is refused: %s", command.name, refusal)
            return refusal
        if is_logged and isinstance(command, Register) and command.is_configured:
            log_discarded_patch(command.name, old, queries[command.name])
        if is_logged and isinstance(command, Retain) and outcome.is_applied:
            log_retention(self.machine.engine, retention)
        if isinstance(command, Register | Amend) and self._owns(command.name):
            self._check_sinks(command.name)
        return outcome

    def _owns(self, name: str) -> bool:
        return self.placement.shard_of(name) in self._outbox.outputs

    def _veto(self, name: str) -> str | None:
        return _POISON if self._id_of(name) in self._poison else None

    def _id_of(self, name: str) -> str | None:
        queries = self.machine.queries
        return None if name in queries.temporary else queries[name].query_id

    def _check_sinks(self, name: str) -> None:
        """End the member if it lacks one of a query's sinks, whose records it would lose."""
        try:
            sinks_named(self.machine.queries[name].definition, self.machine.settings)
        except QueryError as error:
            raise ServeError(
                f"the cluster's query {name!r} needs what this member lacks: {error}"
            ) from None

    def _take_outputs(self) -> dict[int, Output]:
        machine, outbox = self.machine, self._outbox
        for name in filter(self._owns, sorted(outbox.touched)):
            saved = QueryState.of(machine, name) if name in machine.queries else None
            outbox.outputs[self.placement.shard_of(name)].queries[name] = saved
        outbox.touched.clear()
        outputs, outbox.outputs = outbox.outputs, {shard: Output() for shard in outbox.outputs}
        for output in outputs.values():
            output.offset = self.log.offset
        return outputs
