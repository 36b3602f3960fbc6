"""Run one matcher in slices, within a budget of work and time for each step."""

import time
from collections.abc import Callable

from fyke import limits
from fyke.budget import Budget
from fyke.errors import QueryLimitError
from fyke.language import Plan
from fyke.language.plan import Kind
from fyke.matchers import Context, matcher_for
from fyke.views.matches import COUNT, LIST, Matches


class Driver:
    def __init__(self, plan: Plan, context: Context, budget: Budget) -> None:
        self.plan, self.matcher, self.matches = plan, matcher_for(plan, context), Matches()
        self._store, self._team, self.budget = context.store, context.workshop.team, budget

    def build(self, stamp: int) -> bool:
        """Do a slice of the first build, and say whether it is complete."""
        self.matches.make_room()
        return self.matcher.build(stamp, self.matches)

    def advance(
        self,
        start: int,
        stop: int,
        wanted: int,
        write: Callable[[Matches, bool], None],
        on_pause: Callable[[], None] = lambda: None,
    ) -> None:
        """Walk the log, and write each slice's matches, with whether they are the last.

        Raises `QueryLimitError`, as `on_pause` may. The steps before `step_at_hand` have then been
        written.
        """
        matcher, matches, done, listed = self.matcher, self.matches, False, False
        # A fixpoint takes the clock's part of a step on its own, and only rows show what is net.
        must_list = wanted == COUNT and self.plan.kind is not Kind.SUBGRAPH and self._store.horizons
        matches.wanted = LIST if must_list else wanted
        matcher.start(start)
        spent: dict[int, tuple[int, float]] = {}
        while not done:
            matches.make_room()
            done = matcher.advance(stop, matches)
            listed = listed or matches.found.length != 0
            if listed:
                write(matches, done)
            if not done:
                self._team.check()
                self._charge(spent)
                on_pause()

    def step_at_hand(self) -> int:
        stamp = min(max(self.matcher.next_change(), 1), len(self._store.changes))
        return self._store.changes[stamp - 1].seq

    def _charge(self, spent: dict[int, tuple[int, float]]) -> None:
        """Count a slice against the step that it ended in, whose work and start are in `spent`."""
        most_work, most_seconds = self.budget.work, self.budget.seconds
        if most_work is None and most_seconds is None:
            return
        seq, now = self.step_at_hand(), time.thread_time()
        work = limits.WORK_PER_SLICE - self.matches.work_left
        # A step's first slice is free, since most of it may have gone on the steps before.
        earlier, began = spent.get(seq, (-work, now))
        spent[seq] = earlier + work, began
        if most_work is not None and earlier + work > most_work:
            raise QueryLimitError(f"step {seq} takes more than {most_work:,} units of search")
        if most_seconds is not None and now - began > most_seconds:
            raise QueryLimitError(f"step {seq} takes more than {most_seconds:g} s")
