"""Turn errors into the documents of RFC 9457, which calls them problem details."""

import re
from collections.abc import Mapping, Sequence
from http import HTTPMethod, HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.routing import Match
from starlette.types import Receive, Scope, Send

from fyke.errors import (
    EventError,
    FykeError,
    QueryConflictError,
    QueryError,
    QueryLimitError,
    QuerySuspendedError,
    UnknownQueryError,
    UnknownRowError,
)
from fyke.runtime.pool import PoolError
from fyke_server.errors import Code, RequestError, code_of
from fyke_server.names import NAME_RULE

MEDIA_TYPE = "application/problem+json"
SCHEMA_NAME = "Problem"  # In the OpenAPI document, from which clients are generated.
# After these, the same request may succeed if it is sent again.
TRANSIENT = (Code.NOT_READY, Code.OVERLOADED, Code.TOO_MANY_SUBSCRIBERS, Code.BROKER_UNREACHABLE)

_STREAM = re.compile(r"/v1/queries/[^/]+/subscribe")
_STATUS = {
    Code.UNAUTHORIZED: 401,
    Code.READ_ONLY: 403,
    Code.FORBIDDEN_HOST: 403,
    Code.FORBIDDEN_ORIGIN: 403,
    Code.NOT_FOUND: 404,
    Code.UNKNOWN_GRAPH: 404,
    Code.UNKNOWN_QUERY: 404,
    Code.UNKNOWN_ROW: 404,
    Code.UNKNOWN_SINK: 404,
    Code.METHOD_NOT_ALLOWED: 405,
    Code.BODY_TIMEOUT: 408,
    Code.QUERY_CONFLICT: 409,
    Code.QUERY_SUSPENDED: 409,
    Code.CURSOR_IN_FUTURE: 409,
    Code.CURSOR_EXPIRED: 410,
    Code.QUERY_DROPPED: 410,
    Code.QUERY_REPLACED: 410,
    Code.BODY_TOO_LARGE: 413,
    Code.UNSUPPORTED_MEDIA_TYPE: 415,
    Code.INVALID_REQUEST: 422,
    Code.INVALID_EVENT: 422,
    Code.INVALID_QUERY: 422,
    Code.QUERY_TOO_LARGE: 422,
    Code.IDEMPOTENCY_KEY_REUSED: 422,
    Code.UPGRADE_REQUIRED: 426,
    Code.OVERLOADED: 429,
    Code.TOO_MANY_GRAPHS: 429,
    Code.TOO_MANY_QUERIES: 429,
    Code.TOO_MANY_SUBSCRIBERS: 429,
    Code.TOO_MANY_CURSORS: 429,
    Code.INTERNAL_ERROR: 500,
    Code.GRAPH_FULL: 503,
    Code.NOT_READY: 503,
    Code.STOPPED: 503,
    Code.BROKER_UNREACHABLE: 503,
    Code.STORAGE_FAILED: 503,
    Code.TIME_LIMIT: 503,
}


class ErrorDocument(BaseModel):
    """Why a request was refused, in the format of RFC 9457."""

    type: str = "about:blank"
    title: str = Field(examples=["Unprocessable Entity"])
    status: int = Field(examples=[422])
    code: Code
    detail: str = Field(examples=["event 2, field 'dst': an edge needs both of its ends"])
    cause: str | None = Field(default=None, description="The detail, without the place.")
    position: int | None = Field(default=None, description="The faulty event's number, from 1.")
    field: str | None = Field(default=None, description="The event's field, or the parameter.")
    line: int | None = Field(default=None, description="In the events, or in the query's text.")
    column: int | None = Field(default=None, description="In the query's text.")

    def response(self, headers: Mapping[str, str] | None = None) -> Response:
        if self.status in (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE):
            is_brief = self.code in (Code.NOT_READY, Code.OVERLOADED)
            headers = {"Retry-After": "1" if is_brief else "5"}
        elif self.code == Code.UNAUTHORIZED:
            headers = {"WWW-Authenticate": "Bearer"}
        return Response(self.model_dump_json(exclude_none=True), self.status, headers, MEDIA_TYPE)


# Starlette logs an error that reaches the handler of `Exception`, so expected errors are listed.
HANDLED = (FykeError, RequestValidationError, HTTPException, Exception)
RESPONSES: dict[int | str, dict[str, Any]] = {
    "default": {
        "description": "An error",
        "content": {MEDIA_TYPE: {"schema": {"$ref": f"#/components/schemas/{SCHEMA_NAME}"}}},
    }
}


async def handle(request: Request, error: Exception) -> Response:
    if not isinstance(error, HTTPException):
        return document_of(error).response()
    path = request.scope["asked_path"]
    if error.status_code == HTTPStatus.METHOD_NOT_ALLOWED:
        allowed = ", ".join(method for method in HTTPMethod if _takes(request, method=method))
        detail = f"{path} takes {allowed}, not {request.method}"
        return _document(Code.METHOD_NOT_ALLOWED, detail).response({"Allow": allowed})
    if _takes(request, type="websocket"):
        detail = (
            f"{path} is a WebSocket; use a WebSocket client, "
            "and have any proxy pass the Upgrade header on"
        )
        return _document(Code.UPGRADE_REQUIRED, detail).response({"Upgrade": "websocket"})
    detail = f"there is no route {path}; /docs lists them"
    return _document(Code.NOT_FOUND, detail).response()


def document_of(error: Exception) -> ErrorDocument:
    detail = str(error)
    match error:
        case RequestError():
            return _document(error.code, detail)
        case EventError():
            place = {"position": error.position, "field": error.field, "line": error.line}
            return _document(Code.INVALID_EVENT, detail, cause=error.cause, **place)
        case QueryConflictError():
            return _document(Code.QUERY_CONFLICT, detail)
        case QuerySuspendedError():
            return _document(Code.QUERY_SUSPENDED, detail)
        case PoolError():
            return _document(code_of(error), detail)
        case QueryLimitError():
            return _document(Code.QUERY_TOO_LARGE, detail)
        case QueryError():
            place = {"line": error.line, "column": error.column}
            return _document(Code.INVALID_QUERY, detail, cause=error.cause, **place)
        case UnknownQueryError():
            return _document(Code.UNKNOWN_QUERY, detail)
        case UnknownRowError():
            return _document(Code.UNKNOWN_ROW, detail)
        case RequestValidationError():
            return _invalid_parameter(error.errors())
        case _:
            detail = "this is a bug in fyke; the server's log has more"
            return _document(Code.INTERNAL_ERROR, detail)


def _takes(request: Request, **changes: str) -> bool:
    """Return whether any route would accept the request with these changes to its scope.

    Starlette's own Allow header names the methods of only one of a path's routes.
    """
    scope = {**request.scope, **changes}
    return any(route.matches(scope)[0] is Match.FULL for route in request.app.routes)


def _invalid_parameter(errors: Sequence[Mapping[str, Any]]) -> ErrorDocument:
    # A parameter that is not supported may well be the reason for another error.
    first = min(errors, key=lambda error: error["type"] != "extra_forbidden")
    field = str(first["loc"][-1])
    if first["type"] == "extra_forbidden":
        cause = "it is not supported"
    elif first["loc"] == ("path", "name"):  # pydantic would quote the regular expression.
        cause = f"a query's {NAME_RULE}"
    else:
        cause = first["msg"].removeprefix("Value error, ")
    detail = f"parameter {field!r}: {cause}"
    return _document(Code.INVALID_REQUEST, detail, field=field, cause=cause)


def _document(code: Code, detail: str, **members: Any) -> ErrorDocument:
    status = HTTPStatus(_STATUS[code])
    return ErrorDocument(title=status.phrase, status=status, code=code, detail=detail, **members)


async def refuse(error: FykeError, scope: Scope, receive: Receive, send: Send) -> None:
    """Answer with an error from a middleware. For a WebSocket, this denies the handshake."""
    document = document_of(error)
    response = document.response()
    if document.code in TRANSIENT and _is_reconnection(scope):
        # An EventSource gives up for good at any status but 200.
        headers = {"Cache-Control": "no-store"}
        response = Response(f": {error}\n\n", headers=headers, media_type="text/event-stream")
    await response(scope, receive, send)


def _is_reconnection(scope: Scope) -> bool:
    """Return whether the request comes from an EventSource that has already received events."""
    is_stream = scope.get("method") == "GET" and _STREAM.fullmatch(scope["path"])
    return bool(is_stream and Headers(scope=scope).get("last-event-id"))
