"""The ways in which a call or a subscription fails."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Self

import msgspec

from fyke.errors import FykeError
from fyke_client.values import Json


class ServerError(FykeError):
    """A call or a subscription did not succeed."""

    key: str | None = None  # After `send`, the idempotency key with which to repeat it safely.


class UnreachableError(ServerError):
    """No connection could be made, so the server did nothing."""


class NoAnswerError(ServerError):
    """The connection broke, so the server may or may not have done the work."""


class RefusedError(ServerError):
    """The server answered with an error.

    `problem` is the RFC 9457 document or the error frame, or empty. For a frame, `status` is 0.
    """

    def __init__(
        self,
        message: str,
        status: int = 0,
        problem: Json | None = None,
        retry_after: str | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.problem = problem or {}
        self.code: str | None = self.problem.get("code")
        self.retry_after = retry_after

    @classmethod
    def of(cls, url: str, status: int, headers: Mapping[str, str], body: bytes | bytearray) -> Self:
        """Make the error from an HTTP answer, which may come from a proxy and not the server."""
        problem: Json = {}
        with suppress(msgspec.DecodeError, UnicodeError):
            problem = msgspec.json.decode(body, type=Json)
        message = str(problem.get("detail") or f"{url} answered with status {status}")
        if status == 401:
            message = f"{url} needs its token, and got none or another; set FYKE_TOKEN to it"
        return cls(message, status, problem, headers.get("retry-after"))


def unreachable(url: str, error: Exception) -> UnreachableError:
    cause = str(error).rpartition("] ")[2] or "no answer"  # Without "[Errno 111] ".
    return UnreachableError(f"cannot reach {url} ({cause}); is `fyke serve` running?")


def lost(url: str, error: Exception) -> NoAnswerError:
    return NoAnswerError(f"lost the connection to {url}: {str(error) or type(error).__name__}")


def not_fyke(url: str) -> ServerError:
    return ServerError(f"{url} did not answer in the expected JSON; is it a fyke server?")
