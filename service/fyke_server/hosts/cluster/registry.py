"""Keep what all members must agree on, in a topic that every member reads from its start.

A member proposes a fact by appending a claim. Of two conflicting claims, the earlier one wins.
"""

import asyncio
import hashlib
import itertools
import math
import time
import uuid
from collections.abc import Iterable
from contextlib import aclosing
from dataclasses import replace
from typing import NamedTuple

import msgspec
from msgspec import Struct

from fyke import EventBatch
from fyke_server.concurrency import notify, wait_until
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import DEADLINE_SECONDS, BrokerError
from fyke_server.connectors.kafka.consumer import GapError
from fyke_server.errors import ServeError
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage import database, snapshots

# The version of the claims. Version 3 adds `Upgraded` and `Retention`.
FORMAT_VERSION = 3

_VERSIONS = [part.FORMAT_VERSION for part in (framing, EventBatch, snapshots, database)]
FORMAT = ".".join(map(str, [*_VERSIONS, FORMAT_VERSION]))


class Placement(NamedTuple):
    """The shards over which a graph's queries are spread."""

    shards: tuple[int, ...]

    @property
    def first(self) -> int:
        """The shard whose owner does what only one member should do for the graph."""
        return self.shards[0]

    def shard_of(self, query: str) -> int:
        # A CRC would spread names that differ only in one digit unevenly.
        digest = hashlib.blake2b(query.encode(errors="replace"), digest_size=8).digest()
        return self.shards[int.from_bytes(digest) % len(self.shards)]


class Identity(Struct, tag="Identity"):
    id: str
    format: str
    shards: int
    stride: int  # The step between the shards that new graphs get in turn.

    @classmethod
    def new(cls, settings: Settings) -> "Identity":
        # A member tends to get consecutive shards. Golden-ratio steps spread over any such runs.
        total = settings.shards
        stride = next(n for n in itertools.count(round(0.618 * total)) if math.gcd(n, total) == 1)
        return cls(uuid.uuid4().hex, FORMAT, total, stride)


class Graph(Struct, tag="Graph"):
    """A graph whose log topic has been created. It gets the next `shards` shards in turn."""

    name: str
    shards: int


class SinkSeen(Struct, tag="SinkSeen"):
    name: str
    time_ms: int


class StoreChosen(Struct, tag="Shelved"):
    """From now on, logs may be trimmed to the snapshots in the store that has this token."""

    token: str


class Upgraded(Struct, tag="Upgraded"):
    """From now on, the cluster's topics and snapshots may hold this newer format."""

    format: str


class Retention(Struct, tag="Retention"):
    """The retention of every graph. The claim wins only if its `number` is the next, from 1."""

    number: int
    spans: dict[str, str]


Claim = Identity | Graph | SinkSeen | StoreChosen | Upgraded | Retention
_decode = msgspec.json.Decoder[Claim](Claim).decode


class Registry:
    def __init__(self, broker: Broker, settings: Settings, changed: asyncio.Condition) -> None:
        self._broker, self._settings, self._changed = broker, settings, changed
        self.identity: Identity | None = None
        self.graphs = {DEFAULT_GRAPH: Placement(tuple(range(settings.shards)))}
        self.store_token: str | None = None
        self.format = FORMAT
        self.retention = Retention(0, {})  # Until one is claimed, each graph has its own.
        self._first_seen: dict[str, int] = {}
        self._next_shard = 0
        self._reached = 0

    async def follow(self) -> None:
        """Apply claims as they come. Raise `ServeError` if this member doesn't fit the cluster."""
        fetches = framing.follow(self._broker.clients, self._broker.topics.registry, 0)
        try:
            async with aclosing(fetches):
                async for messages, self._reached in fetches:
                    self.apply(_decode(message.content) for message in messages)
                    await notify(self._changed)
        except GapError as error:
            raise ServeError(f"cannot read the cluster's registry: {error}") from None

    async def catch_up(self) -> None:
        end = await self._broker.end_of(self._broker.topics.registry)
        if not await wait_until(self._changed, lambda: self._reached >= end, DEADLINE_SECONDS):
            raise BrokerError(f"cannot read the cluster's registry in {DEADLINE_SECONDS} s")

    async def claim(self, *claims: Claim) -> None:
        """Append claims, and return once they have been read back. Earlier claims may have won."""
        if self.format != FORMAT:
            claims = (Upgraded(FORMAT), *claims)
        records = framing.framed(map(msgspec.json.encode, claims))
        await self._broker.append(self._broker.topics.registry, records)
        await self.catch_up()

    async def with_sinks_dated(self) -> Settings:
        """Return the settings, where a `since` of `now` is when the cluster first had the sink."""
        sinks, now = self._settings.sinks, time.time_ns() // 1_000_000
        if new := [SinkSeen(sink.name, now) for sink in sinks if sink.name not in self._first_seen]:
            await self.claim(*new)
        dated = [
            replace(sink, since=self._first_seen[sink.name]) if sink.since == "now" else sink
            for sink in sinks
        ]
        return replace(self._settings, sinks=tuple(dated))

    def apply(self, claims: Iterable[Claim]) -> "Registry":
        for claim in claims:
            self._apply(claim)
        return self

    def _apply(self, claim: Claim) -> None:
        match claim:
            case Identity() if self.identity is None:
                self._apply_format(claim.format)
                if claim.shards != self._settings.shards:
                    raise ServeError(
                        f"the cluster {self._settings.cluster!r} has {claim.shards} shards, and "
                        f"this member was given {self._settings.shards}; "
                        f"start it with --shards {claim.shards}"
                    )
                self.identity = claim
            case Upgraded():
                self._apply_format(claim.format)
            case Retention() if claim.number == self.retention.number + 1:
                self.retention = claim
            case Graph() if claim.name not in self.graphs:
                assert self.identity, "the first claim is the cluster's"
                first, total, stride = self._next_shard, self.identity.shards, self.identity.stride
                self._next_shard += claim.shards
                shards = tuple(at * stride % total for at in range(first, self._next_shard))
                self.graphs[claim.name] = Placement(shards)
            case SinkSeen():
                self._first_seen.setdefault(claim.name, claim.time_ms)
            case StoreChosen():
                self.store_token = self.store_token or claim.token

    def _apply_format(self, theirs: str) -> None:
        """Refuse a format that is newer than this member's in any part. Older ones are read."""
        versions = zip(theirs.split("."), FORMAT.split("."), strict=True)
        if theirs.count(".") != FORMAT.count(".") or any(int(a) > int(b) for a, b in versions):
            raise ServeError(
                f"the cluster {self._settings.cluster!r} has format {theirs}, and this fyke has "
                f"{FORMAT}; run the version that its other members run"
            )
        self.format = theirs
