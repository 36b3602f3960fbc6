"""Answer the requests that are still under way when the server's time to stop runs out.

uvicorn cancels them. Left to itself, it would print a traceback for each, and answer with a 500.
"""

import asyncio

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fyke_server.api.error_documents import document_of
from fyke_server.errors import Code, RequestError


class AnswerWhenStopped:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        has_answered = False

        async def answer(message: Message) -> None:
            nonlocal has_answered
            has_answered = True
            await send(message)

        try:
            await self._app(scope, receive, answer)
        except asyncio.CancelledError:
            if not has_answered:
                # Not `NOT_READY`, which promises that nothing was applied.
                error = RequestError(
                    Code.STOPPED,
                    "the server stopped during this request; a write may or may not be applied",
                )
                await document_of(error).response()(scope, receive, send)
