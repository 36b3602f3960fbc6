"""Make a graph for its first event or query, but not for a request that is refused.

Such a request goes through its route twice. The first time, a stand-in for the graph's service
makes the checks that an empty graph would. Only if all pass is the graph made.
"""

import asyncio
from collections import deque
from collections.abc import Mapping
from typing import NoReturn

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fyke.language import QueryPlan
from fyke.problems import Problems
from fyke.spans import Spans
from fyke_server.api.error_documents import refuse
from fyke_server.api.graphs import Placement, checked_name
from fyke_server.api.host import Host
from fyke_server.config.settings import Settings
from fyke_server.definition import Definition
from fyke_server.errors import Code, RequestError
from fyke_server.graph.builds import Build, FirstRows
from fyke_server.graph.catalog import Query
from fyke_server.graph.dispatch import sinks_named
from fyke_server.graph.machine import new_engine
from fyke_server.graph.service import out_of_time, planned
from fyke_server.storage.ledger import Delivery


class FirstWrites:
    """Stands in front of the middleware that places requests, which finds only existing graphs."""

    def __init__(self, app: ASGIApp, host: Host, placing: Placement) -> None:
        self._routes, self._placed, self._host = app, placing(app), host

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if _may_make_a_graph(scope) and not await self._exists(scope["graph"]):
                if (body := await self._rehearse(scope, receive, send)) is None:
                    return
                await self._host.find(scope["graph"], create=True)
                receive = _replaying(body, receive)
        except RequestError as error:
            await refuse(error, scope, receive, send)
        else:
            await self._placed(scope, receive, send)

    async def _exists(self, graph: str) -> bool:
        try:
            await self._host.find(checked_name(graph), create=False)
        except RequestError as error:
            if error.code is not Code.UNKNOWN_GRAPH:
                raise
            return False
        return True

    async def _rehearse(self, scope: Scope, receive: Receive, send: Send) -> deque[Message] | None:
        """Run the route on a stand-in. Return the messages that it read, or None if it refused."""
        body = deque[Message]()

        async def record() -> Message:
            body.append(await receive())
            return body[-1]

        stand_in = _EmptyGraph(self._host.settings.of_graph(scope["graph"]), self._host.retention)
        try:
            await self._routes({**scope, "service": stand_in}, record, send)
        except _AcceptedError:
            return body
        return None


class _AcceptedError(Exception):
    """Ends a route at the point at which it would write."""


class _EmptyGraph:
    """The part of a `Service` that the routes for events and for registering use."""

    def __init__(self, settings: Settings, retention: Mapping[str, str]) -> None:
        self.settings, self.problems, self._retention = settings, Problems(), retention

    async def read(self, function: object) -> NoReturn:
        raise _AcceptedError  # Events are compared only once they are known to be valid.

    async def deliver(self, delivery: Delivery) -> NoReturn:
        raise _AcceptedError

    async def register(self, name: str, definition: Definition, *, may_replace: bool) -> NoReturn:
        plan = await planned(definition)
        await asyncio.to_thread(self._build, Query("", definition, definition), plan)
        raise _AcceptedError

    def _build(self, query: Query, plan: QueryPlan) -> None:
        engine, sinks = new_engine(self.settings), sinks_named(query.definition, self.settings)
        engine.retain(Spans.parse(self._retention))
        engine.give_up_after(self.settings.pin_seconds)
        try:
            build = Build(plan, engine.prepare(plan))
            if sinks:
                rows = build.registration.first_rows()
                build.first_rows = FirstRows(rows, query.planned(plan), sinks, self.settings)
            build.finish()
        except InterruptedError:
            raise out_of_time(self.settings) from None


def _may_make_a_graph(scope: Scope) -> bool:
    method, path = scope.get("method"), scope["path"]
    is_registration = method == "PUT" and path.startswith("/v1/queries/")
    return is_registration or (method, path) == ("POST", "/v1/events")


def _replaying(messages: deque[Message], receive: Receive) -> Receive:
    async def again() -> Message:
        return messages.popleft() if messages else await receive()

    return again
