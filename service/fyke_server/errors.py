"""The errors that the service adds to the engine's."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum, auto

from fyke.errors import FykeError, QueryLimitError
from fyke.runtime.pool import PoolError

logger = logging.getLogger(__name__)


class ServeError(FykeError):
    """The service cannot start or go on. The message is one line that says what to do."""


class DamageError(ServeError):
    """A file of the data folder is not as fyke wrote it."""


class Code(StrEnum):
    """Why a request was refused. Error documents and error frames carry it as `code`."""

    INVALID_REQUEST = auto()
    INVALID_EVENT = auto()
    INVALID_QUERY = auto()
    IDEMPOTENCY_KEY_REUSED = auto()
    BODY_TOO_LARGE = auto()
    UNSUPPORTED_MEDIA_TYPE = auto()
    UNAUTHORIZED = auto()
    READ_ONLY = auto()
    FORBIDDEN_HOST = auto()
    FORBIDDEN_ORIGIN = auto()
    NOT_FOUND = auto()
    METHOD_NOT_ALLOWED = auto()
    UPGRADE_REQUIRED = auto()
    UNKNOWN_GRAPH = auto()
    UNKNOWN_QUERY = auto()
    UNKNOWN_ROW = auto()
    UNKNOWN_SINK = auto()
    QUERY_TOO_LARGE = auto()
    QUERY_CONFLICT = auto()
    QUERY_DROPPED = auto()
    QUERY_REPLACED = auto()
    QUERY_SUSPENDED = auto()
    CURSOR_EXPIRED = auto()
    CURSOR_IN_FUTURE = auto()
    TIME_LIMIT = auto()
    BODY_TIMEOUT = auto()
    OVERLOADED = auto()
    TOO_MANY_GRAPHS = auto()
    TOO_MANY_QUERIES = auto()
    TOO_MANY_SUBSCRIBERS = auto()
    TOO_MANY_CURSORS = auto()
    GRAPH_FULL = auto()
    NOT_READY = auto()
    STOPPED = auto()
    BROKER_UNREACHABLE = auto()
    STORAGE_FAILED = auto()
    INTERNAL_ERROR = auto()


class RequestError(FykeError):
    """A refused request. It changed nothing, and the service goes on."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code


def code_of(refusal: PoolError) -> Code:
    return Code.OVERLOADED if refusal.is_busy else Code.QUERY_TOO_LARGE


@contextmanager
def failing_alone() -> Iterator[None]:
    """Turn any failure of work on a single query into a refusal of that query's request."""
    try:
        yield
    except FykeError:
        raise
    except MemoryError:
        raise QueryLimitError("the server has no memory left for the query") from None
    except Exception as error:
        logger.exception("a query failed")
        raise RequestError(
            Code.INTERNAL_ERROR,
            f"the query failed with {type(error).__name__}, which is a bug in fyke; "
            "the server's log has more",
        ) from None
