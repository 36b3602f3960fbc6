"""Track a source's state, and report the problems with its connection and its records."""

import time
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from fyke.events import NO_TIME
from fyke.problems import ProblemCode, Problems
from fyke_server.connectors.sources import Routed
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.statuses import SourceState
from fyke_server.storage.ledger import Rejected

# Transactions are open for a moment all the time. A wait shows in the state once it has lasted the
# first of these, and is a problem after the second.
_WAIT_SECONDS, _LONG_WAIT_SECONDS = 0.9, 10


class Health:
    def __init__(self, problems: Problems, now: Callable[[], float] = time.monotonic) -> None:
        self.condition: tuple[SourceState, str | None] = ("starting", None)
        self.out_of_order = 0
        self._problems, self._now = problems, now
        self._waiting_since: dict[str, float] = {}
        self._latest: dict[str, int] = {}  # The latest event time logged in each graph.
        self._is_closed = False

    @property
    def is_reading(self) -> bool:
        return self.condition[0] in ("running", "waiting")

    def close(self) -> None:
        """Ignore later changes of state, since failures are expected while the source stops."""
        self._is_closed = True

    def read(self, missing_topics: Sequence[str], waits: Sequence[str]) -> None:
        """Note that the source is connected. A wait keeps the same text as long as it lasts."""
        now = self._now()
        self._waiting_since = {wait: self._waiting_since.get(wait, now) for wait in waits}
        longest = min(waits, key=self._waiting_since.__getitem__, default=None)
        seconds = now - self._waiting_since[longest] if longest else 0
        if missing_topics:
            cause = f"no topic is named {' or '.join(map(repr, missing_topics))} yet"
            self._set("waiting", cause, f"the source waits: {cause}; create it, or mend the name")
        elif seconds >= _LONG_WAIT_SECONDS:
            problem = (
                f"the source has waited for {seconds:,.0f} s, and so have ticks: {longest}; "
                "check the producer that writes it"
            )
            self._set("waiting", longest, problem)
        elif seconds >= _WAIT_SECONDS:
            self._set("waiting", longest, None)
        else:
            self._set("running", None, None)

    def stop(self, state: Literal["paused", "retrying", "failed"], cause: str) -> None:
        verb = "has failed" if state == "failed" else f"is {state}"
        self._set(state, cause, f"the source {verb}: {cause}")

    def note_logged(self, routed: Routed) -> None:
        report_rejected(self._problems, routed.delivery.rejected, "GET /v1/rejected lists them")
        for graph, events in (routed.others | {DEFAULT_GRAPH: routed.delivery.events}).items():
            times = events.times()
            latest = np.maximum.accumulate(np.r_[self._latest.get(graph, NO_TIME), events.clocks()])
            self.out_of_order += int(((times < latest[:-1]) & (times != NO_TIME)).sum())
            self._latest[graph] = int(latest[-1])

    def _set(self, state: SourceState, message: str | None, problem: str | None) -> None:
        if self._is_closed:
            return
        is_failing = state in ("retrying", "failed")
        code = ProblemCode.SOURCE_FAILING if is_failing else ProblemCode.SOURCE_WAITING
        if problem:
            self._problems.hold(code, problem)
        for other in (ProblemCode.SOURCE_FAILING, ProblemCode.SOURCE_WAITING):
            if other is not code or not problem:
                self._problems.clear(other)
        self.condition = state, message


def report_rejected(problems: Problems, rejected: Sequence[Rejected], where: str) -> None:
    """Report one problem for each topic. `where` says where all the records can be seen."""
    by_topic: dict[str, list[Rejected]] = {}
    for record in rejected:
        by_topic.setdefault(record.topic, []).append(record)
    for topic, (*earlier, last) in by_topic.items():
        field = f"field {last.field!r}: " if last.field else ""
        problems.report(
            ProblemCode.REJECTED_RECORDS,
            f"records of {topic!r} were left out, such as offset {last.offset} of partition "
            f"{last.partition} ({field}{last.cause}); {where}: mend the producer or the mapping",
            count=len(earlier) + 1,
            key=topic,
        )
