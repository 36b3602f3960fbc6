"""The baseline for fixed patterns: at each step, retract every match and find them all again.

Invariant: the matcher keeps no state about the graph. Rows that a step does not affect cancel when
they are consolidated. A step's expiries are searched apart from its events.
Cost: two whole searches for each step, and as many matches as both find.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from fyke.expressions.failures import Failure
from fyke.language import Plan
from fyke.matchers.base import Context
from fyke.matchers.subgraph.planned.runner import Listing, PlannedRunner
from fyke.views.matches import IGNORE, LIST, Matches


class RecomputingMatcher:
    def __init__(self, plan: Plan, context: Context) -> None:
        self._runner = PlannedRunner(plan, context._replace(once=True))
        self._runner.view.filtered.turn_off()
        self.change_mask = self._runner.view.change_mask
        self._current_stamp = 0
        self._searching: Iterator[None] | None = None

    def build(self, stamp: int, matches: Matches) -> bool:
        return True

    def start(self, stamp: int) -> None:
        self._current_stamp, self._searching = stamp, None

    def advance(self, stop: int, matches: Matches) -> bool:
        if matches.wanted == IGNORE:
            return True
        matches.wanted = LIST  # Counts cannot show which matches cancel.
        self._searching = self._searching or self._search(stop, matches)
        return next(self._searching, True) is True

    def _search(self, stop: int, matches: Matches) -> Iterator[None]:
        """Search before and after each phase of the log, yielding after each slice."""
        start = self._current_stamp
        changes = self._runner.store.log.array()[start:stop]
        phases = 2 * changes["seq"] + 1 - changes["by_clock"]
        bounds = start + np.flatnonzero(np.diff(phases, prepend=-1, append=-1))
        for self._current_stamp, after in pairwise(bounds.tolist()):
            for stamp, diff in ((self._current_stamp, -1), (after, 1)):
                listing, done = self.listing(), False
                while not done:
                    done = listing.read(stamp, matches)
                    found = matches.found.array()
                    found["diff"], found["two_way"] = diff, True
                    yield

    def next_change(self) -> int:
        return self._current_stamp + 1

    def listing(self) -> Listing:
        return self._runner.listing()

    def failures(self) -> int:
        return self._runner.failures

    def last_failure(self) -> Failure | None:
        return self._runner.last_failure()

    def explain(self) -> dict[str, Any]:
        return {"algorithm": "planned search", "index": "recompute"}

    def memory_bytes(self) -> int:
        return self._runner.memory_bytes()
