"""Give each request that only reads its lease, and stop working for one whose client has gone."""

from starlette.datastructures import QueryParams
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Receive, Scope, Send

from fyke_server.api.addressing import only_reads
from fyke_server.api.host import Host
from fyke_server.api.lines import line_of
from fyke_server.tasks import first_of


class Leasing:
    def __init__(self, app: ASGIApp, host: Host) -> None:
        self._app, self._limits = app, host.readers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not only_reads(scope):
            await self._app(scope, receive, send)
            return
        with self._limits.lease() as scope["lease"]:
            answering = self._answer(scope, receive, send)
            if _ends_with_its_client(scope):
                await first_of(answering, line_of(HTTPConnection(scope)).lost.wait())
            else:
                await answering

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)


def _ends_with_its_client(scope: Scope) -> bool:
    """Subscriptions see to that themselves. A cursor's page is finished, for a retry to find."""
    is_costly = scope.get("method") == "POST" or scope["path"].endswith("/results")
    return is_costly and "cursor" not in QueryParams(scope["query_string"])
