"""Decide whether to try again after a failure, how soon, and at which member of a cluster."""

import random
import time
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz

from fyke_client.address import Address
from fyke_client.errors import NoAnswerError, RefusedError, ServerError, UnreachableError

# The pause starts short, for a brief failure, and grows to spare a server that stays down.
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 2.0

_TRANSIENT_STATUSES = {429, 500, 502, 503, 504}
_TRANSIENT_FRAME_CODES = {"not_ready", "stopped", "overloaded", "broker_unreachable"}
# These come with a transient status, but the same request would only get them again.
_PERMANENT_CODES = {"time_limit", "too_many_graphs", "too_many_queries", "internal_error"}
# These promise that nothing was written. Any other 5xx may have come after the write.
_NOT_APPLIED_CODES = {"not_ready", "graph_full", "time_limit"}
# These ask for a pause, which going to another member would defeat.
_BUSY_CODES = {"overloaded", "graph_full"}


class Retries:
    """The attempts at one call or connection. They end `seconds` after the first failure.

    They come in rounds. A round tries each member once with no pause, however little time is left.
    """

    def __init__(
        self,
        address: Address,
        seconds: float,
        *,
        repeatable: bool = True,
        key: str | None = None,
        url: str | None = None,
    ) -> None:
        self.url = url or address.url  # Where the next attempt goes.
        self._failed: list[str] = []  # The members that failed earlier in this round.
        self._address, self._seconds = address, seconds
        self._repeatable, self._key = repeatable, key
        self._deadline: float | None = None
        self._backoff = _FIRST_PAUSE_SECONDS
        self._uncertain_failure: str | None = None  # One after which the events may be applied.

    def pause_after(self, error: ServerError) -> float:
        """Return the seconds to wait before the next attempt, or raise if there is to be none."""
        now = time.monotonic()
        if self._deadline is None:
            self._deadline = now + self._seconds
        self._address.was_reached |= not isinstance(error, UnreachableError)
        asked, left = _asked_seconds(error), self._deadline - now
        is_safe = self._repeatable or not _may_have_applied(error)
        tried, has_another = self.url, False
        if _another_may_answer(error):
            self.url = self._address.fail_over(tried)
            has_another = self.url not in (tried, *self._failed)
        may_wait = self._address.was_reached and _is_transient(error) and asked < left
        if not (is_safe and (has_another or may_wait)):
            raise self._final(error) from None
        if self._key is not None and _may_have_applied(error):
            self._uncertain_failure = str(error)
        if has_another:
            self._failed.append(tried)
            return 0
        self._failed.clear()
        # Clients that lost the server together should not all come back together.
        pause = asked + self._backoff * random.uniform(0.5, 1)
        self._backoff = min(2 * self._backoff, _LONGEST_PAUSE_SECONDS)
        return min(pause, left)

    def _final(self, error: ServerError) -> ServerError:
        """Return the error to raise, which must admit that an earlier attempt may have written."""
        if self._failed and isinstance(error, UnreachableError):
            error = UnreachableError(f"tried {', '.join(self._failed)}; and then: {error}")
        is_invalid = isinstance(error, RefusedError) and error.status == 422  # So none was applied.
        if self._uncertain_failure and not is_invalid and not isinstance(error, NoAnswerError):
            error = NoAnswerError(f"{self._uncertain_failure}; and then: {error}")
        error.key = self._key
        return error


def _is_transient(error: ServerError) -> bool:
    if not isinstance(error, RefusedError):
        return isinstance(error, UnreachableError | NoAnswerError)
    is_transient = error.status in _TRANSIENT_STATUSES or error.code in _TRANSIENT_FRAME_CODES
    return is_transient and error.code not in _PERMANENT_CODES


def _another_may_answer(error: ServerError) -> bool:
    is_busy = isinstance(error, RefusedError) and error.code in _BUSY_CODES
    return _is_transient(error) and not is_busy


def _may_have_applied(error: ServerError) -> bool:
    if isinstance(error, RefusedError):
        return error.status >= 500 and error.code not in _NOT_APPLIED_CODES
    return isinstance(error, NoAnswerError)


def _asked_seconds(error: ServerError) -> float:
    """Parse Retry-After, which is a number of seconds or, from some proxies, a date."""
    text = (error.retry_after or "").strip() if isinstance(error, RefusedError) else ""
    if text.isdecimal():
        return float(text)
    with suppress(ValueError, OverflowError):
        if moment := parsedate_tz(text):
            return max(0.0, mktime_tz(moment) - time.time())
    return 0.0
