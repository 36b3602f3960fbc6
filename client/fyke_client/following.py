"""Track a position in a query's changes across connections, and keep a mirror's rows.

Invariant: every change up to `after` has been handed out exactly once, and no later change has. A
snapshot or a large step spans frames, and is buffered until it is complete. A lost connection
discards the buffer, and the server sends those changes again, perhaps in another order.
"""

import logging
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import Any, Literal, TypeAlias, TypedDict
from urllib.parse import urlencode

import msgspec
from websockets.exceptions import InvalidStatus, WebSocketException

from fyke_client.address import Address, query_path
from fyke_client.encoding import as_json
from fyke_client.errors import RefusedError, ServerError, lost, not_fyke, unreachable
from fyke_client.retries import Retries
from fyke_client.values import Change, Json, Result, Update

Where: TypeAlias = Mapping[str, Any] | Iterable[tuple[str, Any]]

SOCKET_ERRORS = OSError, WebSocketException

# Failures reach the caller as errors. websockets would also log some, with a traceback.
_SILENT = logging.Logger(__name__, level=logging.CRITICAL + 1)
# After these the changes cannot be resumed, but the query still has rows to start again from.
_STALE_CODES = {"cursor_expired", "cursor_in_future", "query_replaced"}


class Following(TypedDict, total=False):
    """The options that a subscription and a mirror share."""

    where: Where  # Only the rows with these values.
    reconnect_seconds: float  # How long to try after a lost connection.
    on_connection: Callable[[bool, int], None]  # Called with `is_live` and the seq reached.


class Subscribing(Following, total=False):
    after: int | Literal["now"] | None  # No snapshot, and only the changes after this step.
    query_id: str | None  # Refuse any other registration.
    on: Literal["enter"] | None


class _Frame(msgspec.Struct):
    type: str
    query_id: str = ""
    seq: int = 0
    rows: list[Json] = []
    last: bool = False
    changes: list[Change] = []
    through: int = 0
    code: str = ""
    message: str = ""


_decode = msgspec.json.Decoder(_Frame).decode


class Follower:
    """The state of one subscription, which is fed frames and yields complete updates.

    With `may_restart`, it starts again from a snapshot if the server cannot resume its position.
    """

    def __init__(
        self,
        address: Address,
        name: str,
        retry_seconds: float,
        options: Subscribing | Following,
        *,
        may_restart: bool = False,
    ) -> None:
        given: dict[str, Any] = dict(options)
        known = (Following if may_restart else Subscribing).__optional_keys__
        if unknown := given.keys() - known:
            raise TypeError(f"there is no option {min(unknown)!r}; use {', '.join(sorted(known))}")
        self._address, self._path = address, f"{query_path(name)}/subscribe"
        self._after, self._query_id = given.get("after"), given.get("query_id")
        self._filters = [*_conditions(given.get("where", ())), ("on", given.get("on"))]
        self._reconnect_seconds = given.get("reconnect_seconds", float("inf"))
        self._on_connection = given.get("on_connection", lambda is_live, seq: None)
        self._may_restart = may_restart
        self._retries = Retries(address, retry_seconds)
        self._buffered: list[Change] = []
        self._ready: Update | None = None
        self._unread: deque[Change] = deque()  # The ready update's changes not yet taken.
        self._has_socket = False
        self.is_live = False

    def socket_options(self) -> dict[str, Any]:
        """Return the arguments of websockets' `connect` that resume from the current position."""
        arguments = [("after", self._after), ("query_id", self._query_id), *self._filters]
        query = urlencode([(key, value) for key, value in arguments if value is not None])
        route = self._address.route(self._retries.url, self._path)
        return {
            "uri": f"ws{route.removeprefix('http')}?{query}",
            "additional_headers": self._address.headers,
            "proxy": self._address.may_use_proxy or None,
            "max_size": None,  # One large row may exceed any limit.
            "close_timeout": 1,  # Leaving should not wait for a backlog of frames.
            "logger": _SILENT,
        }

    def connected(self) -> None:
        self._has_socket = self._address.was_reached = True

    @property
    def is_ready(self) -> bool:
        """Whether there is an update to take. Until it is taken, no frame may be received."""
        return self._ready is not None

    def take_update(self) -> Update:
        """Return the ready update, without the changes that `take_change` has returned."""
        assert self._ready is not None
        update, self._ready = self._ready._replace(changes=list(self._unread)), None
        self._unread.clear()
        return update

    def take_change(self) -> Change | None:
        if self._unread:
            return self._unread.popleft()
        self._ready = None
        return None

    def receive(self, text: str | bytes) -> None:
        try:
            frame = _decode(text)
        except ValueError:
            raise not_fyke(self._retries.url) from None
        if frame.type == "error":
            problem = {"type": "error", "code": frame.code, "message": frame.message}
            raise RefusedError(frame.message, problem=problem)
        if frame.type == "snapshot":
            self._buffered += (
                Change(seq=frame.seq, diff=1, row=row, snapshot=True) for row in frame.rows
            )
            if frame.last:
                self._release(Update(frame.query_id, frame.seq, self._buffered, snapshot=True))
        elif frame.type == "changes":
            self._buffered += frame.changes
            whole = bisect_right(self._buffered, frame.through, key=attrgetter("seq"))
            self._release(Update(frame.query_id, frame.through, self._buffered[:whole]))

    def _release(self, update: Update) -> None:
        self._buffered = self._buffered[len(update.changes) :] if update.changes else self._buffered
        self._after, self._query_id = update.through, update.query_id
        self._ready, self._unread = update, deque(update.changes)
        if not self.is_live:
            self.is_live = True
            self._retries = Retries(self._address, self._reconnect_seconds, url=self._retries.url)
            self._on_connection(True, update.through)

    def pause_after(self, cause: Exception) -> float:
        """Handle a lost connection. Return the seconds to wait before reconnecting, or raise."""
        error, was_live = self._error_of(cause), self.is_live
        self._buffered, self._has_socket, self.is_live = [], False, False
        is_stale = isinstance(error, RefusedError) and error.code in _STALE_CODES
        if is_stale and self._may_restart and self._after is not None:
            self._after = self._query_id = None
            return 0
        pause = self._retries.pause_after(error)
        if was_live:
            self._on_connection(False, self._after)
        return pause

    def _error_of(self, cause: Exception) -> ServerError:
        url = self._retries.url
        if isinstance(cause, ServerError):
            return cause
        if isinstance(cause, InvalidStatus):
            answer = cause.response
            headers = {name.lower(): value for name, value in answer.headers.raw_items()}
            return RefusedError.of(url, answer.status_code, headers, answer.body)
        return lost(url, cause) if self._has_socket else unreachable(url, cause)


def _conditions(where: Where) -> list[tuple[str, str]]:
    pairs = where.items() if isinstance(where, Mapping) else where
    return [
        (f"where.{column}", value if isinstance(value, str) else as_json(value))
        for column, value in pairs
    ]


# Rows are kept as text, which can be hashed and tells 1 from 1.0 and true, as the server does.
_encode = msgspec.json.Encoder(order="sorted").encode


class MirroredRows:
    """A copy of a query's result as of one step, kept as a multiset of rows."""

    def __init__(self) -> None:
        self._counts: Counter[bytes] = Counter()
        self._seq = -1
        self._ending: Exception | None = None

    def apply(self, update: Update) -> None:
        if update.snapshot:
            self._counts.clear()
        for change in update.changes:
            text = _encode(change.row)
            self._counts[text] += change.diff
            if not self._counts[text]:
                del self._counts[text]
        self._seq = update.through

    def end(self, error: Exception | None = None) -> None:
        """Mark the copy as no longer maintained, so that reading it raises from now on."""
        self._ending = self._ending or error or ServerError("the mirror is closed")

    def is_wait_over(self, seq: int) -> bool:
        """Return whether the copy has reached step `seq`, or has ended."""
        return self._seq >= seq or self._ending is not None

    def overdue(self, seq: int, seconds: float | None) -> TimeoutError:
        return TimeoutError(f"after {seconds:g} s the mirror is at seq {self._seq}, not {seq}")

    def result(self) -> Result:
        if self._ending is not None:
            raise self._ending
        rows = msgspec.json.decode(b"[%b]" % b",".join(self._counts.elements()), type=list[Json])
        return Result(self._seq, rows, truncated=False)
