"""Turn a request away before it reaches a route, in the form that its client can read."""

import re

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from fyke.errors import FykeError
from fyke_server.api.error_documents import document_of
from fyke_server.errors import Code

PASSING = (Code.NOT_READY, Code.OVERLOADED, Code.TOO_MANY_SUBSCRIBERS, Code.BROKER_UNREACHABLE)

_STREAM = re.compile(r"/v1/queries/[^/]+/subscribe")


async def refuse(error: FykeError, scope: Scope, receive: Receive, send: Send) -> None:
    """To a WebSocket's handshake, a response is a denial."""
    document = document_of(error)
    response = document.response()
    if document.code in PASSING and _is_reconnection(scope):  # Any status but 200 would end it.
        headers = {"Cache-Control": "no-store"}
        response = Response(f": {error}\n\n", headers=headers, media_type="text/event-stream")
    await response(scope, receive, send)


def _is_reconnection(scope: Scope) -> bool:
    """Whether it comes from an EventSource that has had events."""
    is_stream = scope.get("method") == "GET" and _STREAM.fullmatch(scope["path"])
    return bool(is_stream and Headers(scope=scope).get("last-event-id"))
