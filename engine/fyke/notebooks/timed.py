"""An engine that gives up at a deadline, also in the middle of a step or of a count.

Kernels return to Python every few milliseconds, and a matcher then asks its team whether to go on.
So the deadline needs no thread and no signal.
"""

import time
import warnings

from fyke.definition import Definition
from fyke.engine import Engine
from fyke.errors import QueryError, QuerySuspendedError, QueryWarning
from fyke.events import EventBatch
from fyke.matchers import Workshop
from fyke.native.machine import INT_MAX
from fyke.query import Tally
from fyke.roster import Roster
from fyke.threads import Team
from fyke.views.matches import COUNT, Matches


class _TimedTeam(Team):
    def __init__(self, size: int, deadline: float) -> None:
        self._deadline = deadline
        super().__init__(size)

    @property
    def is_interrupted(self) -> bool:
        return self._is_interrupted or time.monotonic() > self._deadline

    @is_interrupted.setter
    def is_interrupted(self, value: bool) -> None:
        self._is_interrupted = value


class TimedEngine(Engine):
    """Past the deadline its calls raise `InterruptedError`, and it is of no further use."""

    def __init__(self, seconds: float, threads: int) -> None:
        super().__init__()
        self._workshop = Workshop(_TimedTeam(threads, time.monotonic() + seconds))
        self._queries = Roster(self._graph, self._workshop.team)

    def _check_time(self) -> None:
        if self._workshop.team.is_interrupted:
            raise InterruptedError("the deadline has passed")

    def add(self, name: str, definition: Definition) -> None:
        registration = self.prepare(definition)
        while not registration.work():
            self._check_time()
        self.install(name, registration)
        for message in self._queries[name].warnings():
            warnings.warn(f"the query {name!r}: {message}", QueryWarning, stacklevel=4)

    def tally(self, batch: EventBatch) -> dict[str, Tally]:
        self._check_time()
        tallies = super().tally(batch)
        for name in tallies:
            if reason := self._queries[name].reason:  # Its counts would be silently short.
                raise QuerySuspendedError(f"the query {name!r} is suspended: {reason}")
        return tallies

    def count(self, name: str) -> int:
        query = self._queries[name]
        if not query.plan.direct:  # It keeps its rows, and need not search.
            return query.count()
        listing, matches, done = query.matcher.listing(), Matches(wanted=COUNT), False
        while not done:
            self._check_time()
            matches.make_room()
            done = listing.read(self._graph.stamp, matches)
        if matches.positive >= INT_MAX:
            raise QueryError(f"the query {name!r} has more matches than a 64-bit integer holds")
        return matches.positive
