"""Run one matcher in slices, and charge each slice to the meter of its query."""

from collections.abc import Callable

import numpy as np

from fyke import limits
from fyke.language import Plan
from fyke.language.plan.matcher_plan import Kind
from fyke.matchers import Context, matcher_for
from fyke.runtime.metering import Position, position_in_log, stamps_round, watch
from fyke.views.matches import COUNT, LIST, Matches


class Driver:
    def __init__(self, plan: Plan, context: Context) -> None:
        self.plan, self.matcher, self.matches = plan, matcher_for(plan)(plan, context), Matches()
        self._store, self._meter = context.store, context.meter
        self._is_fixpoint = plan.kind is not Kind.SUBGRAPH

    def build(self, stamp: int) -> bool:
        """Do a slice of the first build, and return whether the build is complete."""
        self.matches.make_room()
        watch(self.matches)
        return self.matcher.build(stamp, self.matches)

    def advance(
        self, start: int, stop: int, wanted: int, write: Callable[[Matches, bool], None]
    ) -> None:
        """Walk the log, and call `write` with each slice's matches and whether they are the last.

        If the matcher fails, write the matches of the earlier steps and raise `StepError`.
        """
        matcher, matches, meter = self.matcher, self.matches, self._meter
        done = listed = False
        # A fixpoint repairs a step's expiries apart from its events, and counts cannot cancel.
        must_list = wanted == COUNT and self._is_fixpoint and self._store.expiry_cursors
        matches.wanted = LIST if must_list else wanted
        watch(matches)
        matcher.start(start)
        while not done:
            matches.make_room()
            watch(matches, self._position)
            try:
                if not (done := matcher.advance(stop, matches)):
                    meter.charge(limits.WORK_PER_SLICE - matches.work_left)
            except Exception as error:
                failure = meter.step_error(error)
                self._drop_matches_from(failure.seq)
                write(matches, False)
                raise failure from None
            listed = listed or matches.found.length != 0
            if listed:
                write(matches, done)

    def _position(self) -> Position:
        owner = None if self._is_fixpoint else self  # A fixpoint repairs a whole phase at once.
        return position_in_log(self._store, self.matcher.next_change() - 1, owner)

    def _drop_matches_from(self, seq: int) -> None:
        found, (stamp, _) = self.matches.found.array(), stamps_round(self._store, 2 * seq)
        self.matches.found.length = int(
            np.count_nonzero(found["stamp"] - (found["diff"] > 0) < stamp)
        )
