"""Assemble the FastAPI application from the routes of the API and console, and the middleware."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import msgspec
from fastapi import APIRouter, FastAPI
from starlette.middleware.cors import CORSMiddleware

import fyke
from fyke.events.schema import Event
from fyke_server.api import (
    analysis,
    error_documents,
    event_stream,
    events,
    graphs,
    metrics,
    polling,
    queries,
    status,
    websocket,
)
from fyke_server.api.first_writes import FirstWrites
from fyke_server.api.graphs import GraphPaths, LocalPlacement, Placement
from fyke_server.api.host import Host
from fyke_server.api.middleware import AccessControl, AnswerWhenStopped, ReaderLeases
from fyke_server.console import layout, page

_DESCRIPTION = """\
Register a Cypher-style query, send events, and follow the query's result as it changes.

These routes are for the graph `default`. Any other has the same under `/v1/graphs/{graph}/`.

OpenAPI cannot describe WebSockets. `WS /v1/queries/{name}/subscribe` sends a snapshot of the rows,
and then the frames that `GET /v1/queries/{name}/changes` answers with. `?after=100` resumes with no
snapshot, and `?after=now` sends new changes only. `?where.COLUMN=VALUE` and `?on=enter` filter
them. `WS /v1/subscribe` does the same for the definition in its first frame, until it is closed.
"""
_REFERENCE = "#/components/schemas/{}"


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Add the schemas of events and errors, which no route can name as its own models."""
        document = super().openapi()
        model, name = error_documents.ErrorDocument, error_documents.SCHEMA_NAME
        error = model.model_json_schema(ref_template=_REFERENCE.format("{model}"))
        document["components"]["schemas"] |= error.pop("$defs") | {name: error | {"title": name}}
        _, event = msgspec.json.schema_components([Event], ref_template=_REFERENCE.format("{name}"))
        document["components"]["schemas"] |= event
        return document


def create_app(
    host: Host, placing: Placement | None = None, more: Iterable[APIRouter] = ()
) -> FastAPI:
    """Build the application. A cluster member passes its own placement, and more routes."""
    app = _App(
        title="fyke",
        version=fyke.__version__,
        description=_DESCRIPTION,
        redoc_url=None,
        responses=error_documents.RESPONSES,
        exception_handlers=dict.fromkeys(error_documents.HANDLED, error_documents.handle),
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.host = host
    api = events, queries, analysis, polling, websocket, graphs, status, event_stream, metrics
    for router in (*(module.router for module in (*api, page, layout)), *more):
        app.include_router(router)
    # A request passes through these from the last to the first.
    app.add_middleware(ReaderLeases, host=host)
    app.add_middleware(
        FirstWrites, host=host, placing=placing or partial(LocalPlacement, host=host)
    )
    app.add_middleware(AnswerWhenStopped)
    app.add_middleware(AccessControl, host=host, files=page.FILES)
    app.add_middleware(GraphPaths)
    if origins := host.settings.allowed_origins:
        app.add_middleware(
            CORSMiddleware, allow_origins=origins, allow_methods=["*"], allow_headers=["*"]
        )
    return app
