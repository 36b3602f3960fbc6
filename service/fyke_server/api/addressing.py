"""Find the graph that a request is for, and hand the request its `Service`.

`/v1/graphs/NAME/…` is rewritten to the default graph's path, so each route is there once.
"""

import re
from collections.abc import Callable
from urllib.parse import quote

from starlette.types import ASGIApp, Receive, Scope, Send

from fyke_server.api.host import Host
from fyke_server.api.refusals import refuse
from fyke_server.errors import Code, RequestError
from fyke_server.graphs import DEFAULT_GRAPH
from fyke_server.names import GRAPH_RULE, is_graph_name

_NAMED = re.compile(r"/v1/graphs/([^/]+)(/(?!graphs(?:/|$)).+)", re.DOTALL)
_OF_A_GRAPH = re.compile(
    r"/v1/(events|queries(/.*)?|match|explain|subscribe|status|rejected)|/console/(trial|witness)",
    re.DOTALL,
)
_READING_POSTS = re.compile(
    r"/v1/(match|explain|compare|queries/[^/]+/witness)|/console/(layout|trial|witness)"
)

# Makes the middleware that puts the `service` in a scope, or answers the request in another way.
Placing = Callable[[ASGIApp], ASGIApp]


class Addressing:
    """Puts the `graph` in the scope, and the `asked_path` for messages."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["graph"], scope["asked_path"] = DEFAULT_GRAPH, scope["path"]
        if named := _NAMED.fullmatch(scope["path"]):
            scope["graph"], rest = named.groups()
            scope["path"] = rest if rest.startswith("/console/") else f"/v1{rest}"
        await self._app(scope, receive, send)


class PlacingHere:
    """For a host that holds every graph."""

    def __init__(self, app: ASGIApp, host: Host) -> None:
        self._app, self._host = app, host

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if is_of_a_graph(scope):
            try:
                await find_graph(self._host, scope)
            except RequestError as error:
                await refuse(error, scope, receive, send)
                return
            scope["service"] = self._host.services[scope["graph"]]
        await self._app(scope, receive, send)


def is_of_a_graph(scope: Scope) -> bool:
    return _OF_A_GRAPH.fullmatch(scope["path"]) is not None


def only_reads(scope: Scope) -> bool:
    method = scope.get("method", "GET")  # A WebSocket has none.
    is_question = method == "POST" and _READING_POSTS.fullmatch(scope["path"]) is not None
    return method in ("GET", "HEAD") or is_question


async def find_graph(host: Host, scope: Scope) -> None:
    await host.find(checked_name(scope["graph"]), create=False)


def checked_name(graph: str) -> str:
    if not is_graph_name(graph):
        raise RequestError(Code.INVALID_REQUEST, f"a graph's {GRAPH_RULE}")
    return graph


def full_path(scope: Scope) -> str:
    """The path by which another member is asked for the same."""
    rest = quote(scope["path"].removeprefix("/v1")).replace(".", "%2E")  # Or `..` would climb.
    return f"/v1/graphs/{scope['graph']}{rest}"
