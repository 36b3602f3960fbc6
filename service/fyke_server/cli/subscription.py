"""Follow a query over a WebSocket, with no gap and no repeat across lost connections."""

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from operator import itemgetter
from typing import Any, NamedTuple
from urllib.parse import urlencode

import msgspec
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.sync.client import ClientConnection, connect

from fyke_server.cli.client import Client, NoAnswerError, RefusedError, ServerError, query_path

Json = dict[str, Any]

# Failures reach the caller as errors. The library would also log some, with a traceback.
_SILENT = logging.Logger(__name__, level=logging.CRITICAL + 1)


class Snapshot(NamedTuple):
    """All of the query's rows as of `through`."""

    through: int
    rows: list[Json]


class Changes(NamedTuple):
    """Whole steps only: every change after the previous update, up to `through`."""

    through: int
    changes: list[Json]


class Subscription:
    """A place in a query's changes. Each `connected` resumes where the last one stopped."""

    def __init__(
        self,
        client: Client,
        name: str,
        after: int | str | None = None,
        filters: Sequence[tuple[str, str]] = (),
    ) -> None:
        self._filters = filters
        self._client = client
        self._path = f"{query_path(name)}/subscribe"
        self._query_id: str | None = None
        self.after = after

    @contextmanager
    def connected(self) -> Iterator[Iterator[Snapshot | Changes]]:
        """Yield updates without end. A lost connection raises `NoAnswerError`."""
        with ExitStack() as stack:
            try:
                connection = stack.enter_context(self._connect())
            except InvalidStatus as error:
                answer = error.response
                raise RefusedError(self._client.url, answer.status_code, answer.body) from None
            except (OSError, WebSocketException) as error:
                raise self._client.unreachable(error) from None
            yield self._updates(connection)

    def _connect(self) -> AbstractContextManager[ClientConnection]:
        cursor = {"after": self.after, "query_id": self._query_id}
        given = [(key, value) for key, value in cursor.items() if value is not None]
        arguments = urlencode([*given, *self._filters])
        return connect(
            f"ws{self._client.url.removeprefix('http')}{self._path}?{arguments}",
            additional_headers=self._client.headers,
            proxy=self._client.may_use_proxy or None,
            max_size=None,  # One large row may exceed any limit.
            close_timeout=1,  # Leaving should not wait for a backlog of frames.
            logger=_SILENT,
        )

    def _updates(self, connection: ClientConnection) -> Iterator[Snapshot | Changes]:
        # A snapshot or a large step spans frames. What is held back here is sent again on resume.
        held: list[Json] = []
        while True:
            frame = self._frame(connection)
            update: Snapshot | Changes
            if frame["type"] == "snapshot":
                held += frame["rows"]
                if not frame["last"]:
                    continue
                update, held = Snapshot(frame["seq"], held), []
            else:
                held += frame["changes"]
                through = frame["through"]
                complete = bisect_right(held, through, key=itemgetter("seq"))
                update = Changes(through, held[:complete])
                del held[:complete]
            self.after, self._query_id = update.through, frame["query_id"]
            yield update

    def _frame(self, connection: ClientConnection) -> Json:
        try:
            frame: Json = msgspec.json.decode(connection.recv())
        except (OSError, WebSocketException):
            raise NoAnswerError(f"lost the connection to {self._client.url}") from None
        if frame["type"] == "error":
            raise ServerError(frame["message"])
        return frame
