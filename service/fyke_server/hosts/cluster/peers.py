"""Stay in the consumer group, track which member owns which shard, and fetch members' reports."""

import asyncio
import logging
import secrets
import ssl
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property

import httpx
from pydantic import BaseModel, ValidationError

from fyke_server.concurrency import notify, scoped_tasks, wait_until
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.group import Group
from fyke_server.hosts.cluster.broker import Broker, retry_forever
from fyke_server.hosts.cluster.framing import RETRY_SECONDS
from fyke_server.statuses import Finding, ShardStatus, SinkStatus, SourceStatus

logger = logging.getLogger(__name__)

REPORT_PATH = "/cluster/report"
_REPORT_SECONDS = 2
_CONNECT_SECONDS = 2
_IDLE_SECONDS = 2  # Well under the 5 s after which a server closes an idle connection.
# Asking for an assignment makes every member wait for a rebalance. So while a fault lasts, such as
# a missing right to a topic, the pause between requests doubles. This long without one resets it.
_CALM_SECONDS = 10
_MAX_PAUSE_SECONDS = 30


class ShardReport(BaseModel):
    status: ShardStatus
    committed: dict[str, int]  # By graph, the log offset that the shard has committed.


class Report(BaseModel):
    """What a member tells the other members about itself. It is sent as JSON."""

    process: str  # The random id of the process.
    has_token: bool
    flags: dict[str, str]  # The settings that should be the same on all members.
    store_tokens: list[str]  # They identify its snapshot store.
    shards: list[ShardReport]
    graph_bytes: dict[str, int]
    full: list[str]  # The graphs that have reached --max-graph-mib.
    sinks: list[SinkStatus]
    sources: list[SourceStatus]
    complete_until: int | None
    waiting: dict[str, int | None] = {}  # What `Host.waiting` returns, if it copies sources.
    problems: dict[str, list[Finding]] = {}  # By graph.


Reports = Mapping[str, Report | None]  # By address, with None for a member that gave no answer.


class Peers:
    def __init__(
        self,
        settings: Settings,
        address: str,
        broker: Broker,
        changed: asyncio.Condition,
        local_report: Callable[[], Awaitable[Report]],
    ) -> None:
        self.address = address
        self.process = secrets.token_hex(8)  # Tells apart two processes that had one address.
        self.authorization = {"authorization": f"Bearer {settings.token}"} if settings.token else {}
        self.assigned: set[int] = set()
        self.assignments = 0  # How many assignments this member has had.
        self.members: list[str] = []
        self.owners: dict[int, str] = {}
        self.described = 0  # The value of `assignments` when `members` and `owners` were read.
        self._settings, self._broker, self._changed = settings, broker, changed
        self._local_report = local_report
        self._group: Group | None = None
        self._inbox = asyncio.Queue[set[int]]()  # Assignments, from the callback of the group.
        self._asked_after = 0
        self._ask_at, self._pause = time.monotonic() - _CALM_SECONDS, RETRY_SECONDS

    @cached_property
    def trusted(self) -> ssl.SSLContext:
        return httpx.create_ssl_context()

    @cached_property
    def http(self) -> httpx.AsyncClient:
        return httpx.AsyncClient(
            verify=self.trusted,
            trust_env=False,
            timeout=httpx.Timeout(None, connect=_CONNECT_SECONDS),
            limits=httpx.Limits(
                max_connections=None, max_keepalive_connections=64, keepalive_expiry=_IDLE_SECONDS
            ),
        )

    async def run(self) -> None:
        async with scoped_tasks() as tasks:
            tasks.create_task(self._take_assignments())
            tasks.create_task(self._track_owners())
            await retry_forever(self._stay_in_group, lambda cause: logger.warning("%s", cause))

    async def confirm_assignment(self) -> None:
        """Wait for a new assignment, and ask the group for one unless another caller has."""
        last, seconds = self.assignments, self._ask_at - time.monotonic()
        await wait_until(self._changed, lambda: self.assignments > last, seconds)
        if self._group and self._asked_after != last == self.assignments:
            is_again = time.monotonic() < self._ask_at + _CALM_SECONDS
            self._pause = min(2 * self._pause, _MAX_PAUSE_SECONDS) if is_again else RETRY_SECONDS
            self._asked_after, self._ask_at = last, time.monotonic() + self._pause
            self._group.rejoin()
        await wait_until(self._changed, lambda: self.assignments > last)
        await asyncio.sleep(0.01)  # Let the member first cancel the tasks of its lost shards.

    async def wait_for_departure(self, url: str) -> None:
        """Wait until a member leaves the group. A frozen one does, though its sockets stay open."""
        await wait_until(self._changed, lambda: url not in self.members)

    async def reports(self) -> Reports:
        members = list(dict.fromkeys([self.address, *self.members]))
        return dict(zip(members, await asyncio.gather(*map(self.report_of, members)), strict=True))

    async def report_of(self, url: str) -> Report | None:
        answer = await (self._local_report() if url == self.address else self.ask(url))
        return answer if isinstance(answer, Report) else None

    async def ask(self, url: str) -> Report | int | None:
        """Return the report at an address, the HTTP status of any other answer, or None."""
        try:
            async with asyncio.timeout(_REPORT_SECONDS):
                answer = await self.http.get(url + REPORT_PATH, headers=self.authorization)
        except (httpx.HTTPError, TimeoutError):
            return None
        with suppress(ValidationError):  # The answer may be from another version.
            return Report.model_validate_json(answer.content)
        return answer.status_code

    async def group_members(self) -> Mapping[str, Iterable[int]] | None:
        """Ask Kafka for each member's shards. Return None during a rebalance or an outage."""
        with suppress(BrokerError):
            return await self._broker.admin.members(self._broker.topics.group)
        return None

    async def _stay_in_group(self) -> None:
        name, seconds = self._broker.topics.group, self._settings.session_seconds
        group = self._broker.clients.group(name, self.address, seconds, self._inbox.put_nowait)
        try:
            async with group as self._group:
                await group.stay()
        finally:
            self._group = None

    async def _take_assignments(self) -> None:
        while True:
            self.assigned = await self._inbox.get()
            self.assignments += 1
            await notify(self._changed)

    async def _track_owners(self) -> None:
        """Every change in the group gives each member a new assignment, so this need not poll."""
        while True:
            await wait_until(self._changed, lambda: self.described != self.assignments)
            latest = self.assignments
            if (members := await self.group_members()) is None:
                await asyncio.sleep(0.1)
                continue
            self.members, self.described = sorted(members), latest
            self.owners = {shard: url for url, shards in members.items() for shard in shards}
            await notify(self._changed)
