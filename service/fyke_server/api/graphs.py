"""Named graphs: the routes that list and create them, and the middleware that finds a request's.

`/v1/graphs/NAME/…` is rewritten to the default graph's path, so each route is defined only once.
"""

import re
from collections.abc import Callable
from urllib.parse import quote

from fastapi import APIRouter, Response, status
from pydantic import BaseModel, Field
from starlette.types import ASGIApp, Receive, Scope, Send

from fyke_server.api.error_documents import refuse
from fyke_server.api.host import Host
from fyke_server.api.requests import TheHost
from fyke_server.errors import Code, RequestError
from fyke_server.names import DEFAULT_GRAPH, GRAPH_RULE, is_graph_name

router = APIRouter(tags=["graphs"])

_NAMED = re.compile(r"/v1/graphs/([^/]+)(/(?!graphs(?:/|$)).+)", re.DOTALL)
_GRAPH_ROUTES = re.compile(
    r"/v1/(events|queries(/.*)?|sinks/[^/]+/retry|match|explain|subscribe|status|rejected)"
    r"|/console/(trial|witness)",
    re.DOTALL,
)
_READING_POSTS = re.compile(
    r"/v1/(match|explain|compare|queries/[^/]+/witness)|/console/(layout|trial|witness)"
)

# Makes the middleware that puts the graph's `service` in the scope, or else forwards the request.
Placement = Callable[[ASGIApp], ASGIApp]


class Graph(BaseModel):
    name: str = Field(examples=["acme"])


class GraphList(BaseModel):
    graphs: list[Graph]


@router.get("/v1/graphs")
async def list_graphs(host: TheHost) -> GraphList:
    """Each graph has the routes of `default` under its path, as in `/v1/graphs/acme/events`."""
    return GraphList(graphs=[Graph(name=name) for name in await host.graphs()])


@router.get("/v1/graphs/{graph}")
async def find_graph(graph: str, host: TheHost) -> Graph:
    await host.find(checked_name(graph), create=False)
    return Graph(name=graph)


@router.put("/v1/graphs/{graph}", responses={status.HTTP_201_CREATED: {"model": Graph}})
async def make_graph(graph: str, response: Response, host: TheHost) -> Graph:
    """Make an empty graph, unless it is there. Its first event or query would make it too."""
    if await host.find(checked_name(graph), create=True):
        response.status_code = status.HTTP_201_CREATED
    return Graph(name=graph)


class GraphPaths:
    """Rewrites the path. The scope gets the `graph`, and the original path as `asked_path`."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["graph"], scope["asked_path"] = DEFAULT_GRAPH, scope["path"]
        if named := _NAMED.fullmatch(scope["path"]):
            scope["graph"], rest = named.groups()
            scope["path"] = rest if rest.startswith("/console/") else f"/v1{rest}"
        await self._app(scope, receive, send)


class LocalPlacement:
    """The `Placement` of a host that holds every graph: it hands a request its graph's service."""

    def __init__(self, app: ASGIApp, host: Host) -> None:
        self._app, self._host = app, host

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if needs_a_graph(scope):
            try:
                await require_graph(self._host, scope)
            except RequestError as error:
                await refuse(error, scope, receive, send)
                return
            scope["service"] = self._host.services[scope["graph"]]
        await self._app(scope, receive, send)


def needs_a_graph(scope: Scope) -> bool:
    return _GRAPH_ROUTES.fullmatch(scope["path"]) is not None


def only_reads(scope: Scope) -> bool:
    method = scope.get("method", "GET")  # A WebSocket has none.
    is_question = method == "POST" and _READING_POSTS.fullmatch(scope["path"]) is not None
    return method in ("GET", "HEAD") or is_question


async def require_graph(host: Host, scope: Scope) -> None:
    await host.find(checked_name(scope["graph"]), create=False)


def checked_name(graph: str) -> str:
    if not is_graph_name(graph):
        raise RequestError(Code.INVALID_REQUEST, f"a graph's {GRAPH_RULE}")
    return graph


def full_path(scope: Scope) -> str:
    """Return the request's path with the graph's name in it, for forwarding to another member."""
    rest = quote(scope["path"].removeprefix("/v1")).replace(".", "%2E")  # Or `..` would climb.
    return f"/v1/graphs/{scope['graph']}{rest}"
