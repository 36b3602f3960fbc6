"""What the far end of a sink must do, and how its sender deals with failures."""

import logging
import random
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from fyke_server.errors import RequestError
from fyke_server.statuses import SinkStatus
from fyke_server.storage.backlog import Batch, Place
from fyke_server.storage.database import Database

logger = logging.getLogger(__name__)

_FIRST_WAIT_SECONDS = 0.25


class TargetError(Exception):
    """An attempt failed. Its message may be shown to anyone, so it holds no URL."""

    def __init__(self, message: str, wait_seconds: float = 0) -> None:
        super().__init__(message)
        self.wait_seconds = wait_seconds


class Connected(Protocol):
    # The position and the id of the last batch that the target itself knows it has.
    last_taken: tuple[int, str]

    def send(self, batches: Sequence[Batch], place: Place) -> AsyncIterator[Place]:
        """Send the records from a place on, and yield each new place that is reached."""


class Target(Protocol):
    longest_wait_seconds: float

    def connect(self, sender: str) -> AbstractAsyncContextManager[Connected]: ...


class Sender(Protocol):
    """What empties a graph's own outbox into one sink."""

    def status(self, db: Database) -> SinkStatus: ...


class Trouble:
    """Why a sink's attempts fail, and how long to wait before the next."""

    def __init__(self, sink: str, longest_wait_seconds: float) -> None:
        self.cause: str | None = None
        self.wait_seconds = 0.0
        self._sink, self._longest, self._failures = sink, longest_wait_seconds, 0

    def fail(self, error: Exception) -> None:
        is_known = isinstance(error, TargetError | RequestError)
        cause = str(error) if is_known else f"it failed with {type(error).__name__}"
        if cause != self.cause:
            fields = {"event": "sink_retrying", "sink": self._sink, "reason": cause}
            logger.warning("the sink %r is retrying: %s", self._sink, cause, extra=fields)
        doubled = _FIRST_WAIT_SECONDS * 2.0 ** min(self._failures, 20)
        own = min(doubled, self._longest) * random.uniform(0.75, 1)
        self.wait_seconds = max(own, getattr(error, "wait_seconds", 0))
        self.cause, self._failures = cause, self._failures + 1

    def clear(self) -> None:
        if self.cause:
            fields = {"event": "sink_recovered", "sink": self._sink}
            logger.info("the sink %r works again", self._sink, extra=fields)
        self.cause, self._failures = None, 0
