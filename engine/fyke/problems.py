"""Problems: faults that fyke can neither mend nor refuse, and so must tell the user about.

Each has a code, and a key that tells apart several of one code, such as a rule or an edge type.
A *reported* problem is something that happened, and clears after an hour without recurring.
A *held* problem is a condition, and lasts until it is cleared.

Keys and messages come from users' data, so both are bounded, and so is the number of keys.
"""

import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

QUIET_SECONDS = 3600.0
MAX_KEYS = 50  # For one code. Any further keys are counted together, as one problem.
MAX_MESSAGE_CHARACTERS = 1000
_MAX_KEY_CHARACTERS = 200
_OTHER_KEYS = "\0others"


class ProblemCode(StrEnum):
    """The kinds of problem. docs/problems.md says what each means, and what to do about it."""

    FAILED_EVALUATIONS = "failed_evaluations"
    WINDOW_WITHOUT_TIMES = "window_without_times"
    TIMES_IN_SECONDS = "times_in_seconds"
    MISSING_FIELD = "missing_field"

    MISMATCHED_KINDS = "mismatched_kinds"
    FUTURE_TIMES = "future_times"
    LATE_FOR_WINDOW = "late_for_window"
    LATE_FOR_RETENTION = "late_for_retention"
    OUT_OF_ORDER = "out_of_order"
    UNKNOWN_RETAINED_TYPE = "unknown_retained_type"
    RETENTION_REFUSED = "retention_refused"
    RETENTION_FORCED = "retention_forced"
    CLOCK_FORCED = "clock_forced"
    CLOCK_JUMPED = "clock_jumped"
    REPLACED_PROPERTIES = "replaced_properties"
    SEVERAL_EDGES = "several_edges"
    EMPTIED_NODES = "emptied_nodes"
    REPEATED_IDS = "repeated_ids"
    DOUBTFUL_COLUMN = "doubtful_column"
    REJECTED_RECORDS = "rejected_records"
    IDLE_RULE = "idle_rule"
    SOURCE_WAITING = "source_waiting"
    SOURCE_FAILING = "source_failing"
    SOURCE_GAP = "source_gap"
    RELEASED_EARLY = "released_early"
    QUERY_SUSPENDED = "query_suspended"
    SINK_FAILING = "sink_failing"
    PARKED_RECORDS = "parked_records"
    QUERY_HELD_BACK = "query_held_back"

    @property
    def spoils_results(self) -> bool:
        """Whether a problem with this code means that a result is probably wrong."""
        return self in _SPOILING


_SPOILING = {
    ProblemCode.FAILED_EVALUATIONS,
    ProblemCode.WINDOW_WITHOUT_TIMES,
    ProblemCode.TIMES_IN_SECONDS,
    ProblemCode.MISSING_FIELD,
}


@dataclass(frozen=True)
class Problem:
    """`message` gives the latest example and what to do. `last_seq` is that example's step."""

    code: ProblemCode
    count: int
    message: str
    last_seq: int | None


class _Entry(NamedTuple):
    problem: Problem
    moment: float | None  # When the problem was last reported, or None for a held problem.


class Problems:
    """The problems of one graph, query, source or file. Any thread may use them.

    >>> problems = Problems()
    >>> problems.report(ProblemCode.REJECTED_RECORDS, "offset 7 has no src", seq=6)
    >>> problems.report(ProblemCode.REJECTED_RECORDS, "offset 9 has no dst", count=2, seq=7)
    >>> [(problem.count, problem.message) for problem in problems.current()]
    [(3, 'offset 9 has no dst')]

    `latest_seq` supplies the step for a problem that is reported without one.
    """

    def __init__(
        self,
        latest_seq: Callable[[], int | None] = lambda: None,
        *,
        quiet_seconds: float = QUIET_SECONDS,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self.latest_seq, self.quiet_seconds, self._now = latest_seq, quiet_seconds, now
        self._entries: dict[ProblemCode, dict[str, _Entry]] = {}
        self._lock = threading.Lock()

    def report(
        self,
        code: ProblemCode,
        message: str,
        *,
        count: int = 1,
        seq: int | None = None,
        key: Hashable = None,
    ) -> None:
        """Record that something has happened `count` more times. A count of zero is ignored."""
        if count <= 0:
            return
        with self._lock:
            entries, name = self._place(code, key)
            if earlier := entries.get(name):
                count += earlier.problem.count
            entries[name] = _Entry(self._problem(code, count, message, seq), self._now())

    def hold(
        self,
        code: ProblemCode,
        message: str,
        *,
        count: int = 1,
        seq: int | None = None,
        key: Hashable = None,
    ) -> None:
        """Record a condition that lasts until `clear`, in place of any problem with its key."""
        with self._lock:
            entries, name = self._place(code, key)
            moment = self._now() if name == _OTHER_KEYS else None  # No `clear` can name that entry.
            entries[name] = _Entry(self._problem(code, count, message, seq), moment)

    def clear(self, code: ProblemCode, key: Hashable = None) -> None:
        """Remove the problem with this code and key, if there is one, as its cause has ended."""
        with self._lock:
            self._entries.get(code, {}).pop(_name_of(key), None)

    def forget_reports(self, but: ProblemCode | None = None) -> None:
        """Clear the reported problems, except those of the code `but`. Held problems stay."""
        with self._lock:
            for code in self._entries.keys() - {but}:
                entries = self._entries[code].items()
                self._entries[code] = {name: held for name, held in entries if held.moment is None}

    def current(self) -> list[Problem]:
        """The problems in the order of their codes, so those that spoil results come first."""
        return list(self.keyed().values())

    def keyed(self) -> dict[tuple[ProblemCode, str], Problem]:
        """As `current`, but by code and key, so that a caller can follow each problem over time."""
        if not self._entries:
            return {}
        with self._lock:
            return {
                (code, name): entry.problem
                for code in ProblemCode
                if code in self._entries
                for name, entry in self._unexpired(code).items()
            }

    def _unexpired(self, code: ProblemCode) -> dict[str, _Entry]:
        entries, since = self._entries.setdefault(code, {}), self._now() - self.quiet_seconds
        for name, entry in list(entries.items()):
            if entry.moment is not None and entry.moment <= since:
                del entries[name]
        return entries

    def _place(self, code: ProblemCode, key: Hashable) -> tuple[dict[str, _Entry], str]:
        entries, name = self._unexpired(code), _name_of(key)
        return entries, name if name in entries or len(entries) < MAX_KEYS else _OTHER_KEYS

    def _problem(self, code: ProblemCode, count: int, message: str, seq: int | None) -> Problem:
        seq = self.latest_seq() if seq is None else int(seq)
        return Problem(code, int(count), _shortened(message, MAX_MESSAGE_CHARACTERS), seq)


def _name_of(key: Hashable) -> str:
    return "" if key is None else _shortened(str(key), _MAX_KEY_CHARACTERS)


def _shortened(text: str, most: int) -> str:
    """Cut out the middle, since a message ends with its advice. The result is valid UTF-8."""
    if len(text) > most:
        half = (most - 1) // 2
        text = f"{text[:half]}…{text[-half:]}"
    return text.encode(errors="backslashreplace").decode()
