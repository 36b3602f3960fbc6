"""Answer a request here if this member can, and otherwise forward it to the member that can.

A request about a query goes to the owner of the query's shard, and a request about a graph to any
member that holds the graph. A request waits while its shard moves. It makes at most one hop, and is
retried only where that cannot repeat a write.
"""

import asyncio
import random
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from urllib.parse import parse_qs, urlsplit

import msgspec
from fastapi import APIRouter, FastAPI
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fyke.runtime.pool import PoolError
from fyke_server.api.error_documents import refuse
from fyke_server.api.graphs import needs_a_graph, only_reads, require_graph
from fyke_server.api.requests import read_bytes
from fyke_server.config.settings import Settings
from fyke_server.definition import Definition
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.hosts.app import create_app
from fyke_server.hosts.cluster.forwarding import SHARDS_HEADER, Forwarder, NotSentError, Relay
from fyke_server.hosts.cluster.member import Member
from fyke_server.hosts.cluster.peers import REPORT_PATH

_QUERY_PATH = re.compile(r"/v1/queries/([^/]+)(/.*)?", re.DOTALL)
_LISTING = "GET", "/v1/queries", b""  # With a parameter, the route itself refuses the request.
_RETRY_SECONDS = 0.1
_MOVE_SECONDS = 20  # How long a request waits for a shard, beyond --session-seconds.
_CURSOR_SECONDS = 30  # Wait longer for a cursor: it may be from a member that is further on.


def member_and_app(
    settings: Settings, url: str, queries: Mapping[str, Definition]
) -> tuple[Member, FastAPI]:
    if not settings.advertise and urlsplit(url).hostname in ("0.0.0.0", "::"):
        raise ServeError(
            f"other members cannot reach this one at {url}; give its address with --advertise"
        )
    member, router = Member(settings, url, queries), APIRouter(include_in_schema=False)
    router.add_api_route(REPORT_PATH, member.report)
    return member, create_app(member, partial(Routing, member=member), [router])


class Routing:
    def __init__(self, app: ASGIApp, member: Member) -> None:
        self._app, self._member = app, member
        self._forwarder = Forwarder(member.peers, member.settings.send_seconds)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not needs_a_graph(scope):
            await self._app(scope, receive, send)
            return
        try:
            await require_graph(self._member, scope)
            if (asked := Headers(scope=scope).get(SHARDS_HEADER)) is not None:
                await self._answer_forwarded(asked, scope, receive, send)
            elif scope["type"] == "websocket":
                await Relay(scope, receive, send).run(self._route)
            elif (scope["method"], scope["path"], scope["query_string"]) == _LISTING:
                await (await self._list_queries(scope))(scope, receive, send)
            elif self._is_a_valid_retry(scope):
                await (await self._retry_sink(scope))(scope, receive, send)
            else:
                await self._route(scope, receive, send)
        except (RequestError, PoolError) as error:
            await refuse(error, scope, receive, send)

    async def _route(self, scope: Scope, receive: Receive, send: Send) -> None:
        member, graph, shard = self._member, scope["graph"], self._shard_of(scope)
        deadline, body = self._deadline(), None
        with self._body_quota(scope) as reserve:
            while not member.serves(graph, shard):
                if owner := self._owner(graph, shard):
                    if body is None and scope["type"] == "http":
                        most = member.settings.max_body_mib
                        body = await read_bytes(Request(scope, receive), most, reserve)
                        receive = _replaying(body, receive)
                    with suppress(NotSentError):
                        shards = [] if shard is None else [shard]
                        await self._forwarder.forward(owner, shards, scope, body, receive, send)
                        return
                await self._wait(deadline)
        await self._answer(scope, receive, send)

    @contextmanager
    def _body_quota(self, scope: Scope) -> Iterator[Callable[[int], None]]:
        """Reads have a quota of their own, so that their bodies cannot get writes refused."""
        if only_reads(scope):
            with self._member.readers.memory.share() as share:
                yield share.grow
        else:
            with self._member.queue.reservation() as reserve:
                yield reserve

    async def _answer_forwarded(
        self, asked: str, scope: Scope, receive: Receive, send: Send
    ) -> None:
        member, graph = self._member, scope["graph"]
        shards = {*map(int, re.findall("[0-9]{1,4}", asked)), self._shard_of(scope)}
        if not all(member.serves(graph, shard) for shard in shards):
            raise RequestError(Code.NOT_READY, "this member does not serve that shard now")
        await self._answer(scope, receive, send)

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        member, graph = self._member, scope["graph"]
        scope["service"] = member.services[graph]
        # Catch up first. But the log orders events itself, and a status catches up at a later step.
        if scope["path"] not in ("/v1/events", "/v1/status"):
            has_cursor = "after" in parse_qs(scope["query_string"].decode(errors="replace"))
            await member.managers[graph].refresh(_CURSOR_SECONDS if has_cursor else None)
        await self._app(scope, receive, send)

    async def _list_queries(self, scope: Scope) -> Response:
        answers = await self._ask_every_owner(scope)
        by_name = {query["name"]: query for answer in answers for query in answer["queries"]}
        body = msgspec.json.encode({"queries": [by_name[name] for name in sorted(by_name)]})
        return Response(body, media_type="application/json")

    def _is_a_valid_retry(self, scope: Scope) -> bool:
        """Any one member can refuse an invalid request."""
        paths = (f"/v1/sinks/{sink.name}/retry" for sink in self._member.settings.all_sinks())
        return scope["method"] == "POST" and scope["path"] in paths and not scope["query_string"]

    async def _retry_sink(self, scope: Scope) -> Response:
        records = sum(answer["records"] for answer in await self._ask_every_owner(scope))
        return JSONResponse({"records": records}, 202)

    async def _ask_every_owner(self, scope: Scope) -> list[Any]:
        """Make a request that is safe to repeat of each member that has shards of the graph."""
        member, deadline = self._member, self._deadline()
        shards = member.registry.graphs[scope["graph"]].shards
        while True:
            by_owner: dict[str | None, list[int]] = {}
            for shard in shards:
                by_owner.setdefault(member.peers.owners.get(shard), []).append(shard)
            with suppress(NotSentError):
                return await asyncio.gather(*(self._ask(scope, *pair) for pair in by_owner.items()))
            await self._wait(deadline)

    async def _ask(self, scope: Scope, owner: str | None, shards: Sequence[int]) -> Any:
        if owner is None:
            raise NotSentError
        return msgspec.json.decode(await self._forwarder.fetch(owner, shards, scope))

    def _shard_of(self, scope: Scope) -> int | None:
        placement = self._member.registry.graphs[scope["graph"]]
        if query_path := _QUERY_PATH.fullmatch(scope["path"]):
            return placement.shard_of(query_path[1])
        # Each page of a match must come from the member that has its cursor.
        is_paged = {"paged", "cursor"} & parse_qs(scope["query_string"].decode("latin-1")).keys()
        return placement.first if is_paged else None

    def _owner(self, graph: str, shard: int | None) -> str | None:
        """Return the address of another member that should be able to answer."""
        peers = self._member.peers
        shards = self._member.registry.graphs[graph].shards if shard is None else [shard]
        owners = {peers.owners.get(number, peers.address) for number in shards} - {peers.address}
        return random.choice(sorted(owners)) if owners else None

    def _deadline(self) -> float:
        return time.monotonic() + self._member.settings.session_seconds + _MOVE_SECONDS

    async def _wait(self, deadline: float) -> None:
        if outage := self._member.broker.outage:  # No shard can move meanwhile.
            raise RequestError(Code.BROKER_UNREACHABLE, f"{outage}; nothing was written")
        if time.monotonic() > deadline:
            raise RequestError(
                Code.NOT_READY, "the shard that this needs has no member that answers; try again"
            )
        with suppress(TimeoutError):
            async with asyncio.timeout(_RETRY_SECONDS), self._member.changed:
                await self._member.changed.wait()


def _replaying(body: bytes, receive: Receive) -> Receive:
    """Return a `receive` that first gives a body which has already been read."""
    unread = [body]

    async def again() -> Message:
        return {"type": "http.request", "body": unread.pop()} if unread else await receive()

    return again
