"""Run one matcher in slices, within a budget of work for each step."""

from collections.abc import Callable

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.language import Plan
from fyke.language.plan import Kind
from fyke.matchers import Context, matcher_for
from fyke.views.matches import COUNT, IGNORE, LIST, Matches


class Driver:
    def __init__(self, plan: Plan, context: Context, most_work: int | None) -> None:
        self.plan, self.matcher, self.matches = plan, matcher_for(plan, context), Matches()
        self._store, self._team, self._most_work = context.store, context.workshop.team, most_work

    def build(self, stamp: int) -> bool:
        """Do a slice of the first build, and say whether it is complete."""
        self.matches.make_room()
        return self.matcher.build(stamp, self.matches)

    def advance(
        self, start: int, stop: int, wanted: int, write: Callable[[Matches, bool], None]
    ) -> None:
        """Walk the log, and write each slice's matches, with whether they are the last.

        Raises `QueryLimitError`. The steps before `step_at_hand` have then been written.
        """
        matcher, matches, done, listed = self.matcher, self.matches, False, False
        # A fixpoint takes the clock's part of a step on its own, and only rows show what is net.
        must_list = wanted == COUNT and self.plan.kind is not Kind.SUBGRAPH and self._store.horizons
        matches.wanted = LIST if must_list else wanted
        matcher.start(start)
        spent: dict[int, int] = {}
        while not done:
            matches.make_room()
            done = matcher.advance(stop, matches)
            listed = listed or matches.found.length != 0
            if listed:
                write(matches, done)
            if not done and self._team.is_interrupted:
                raise InterruptedError("another thread of this step has stopped")
            if not done and self._most_work is not None and wanted != IGNORE:
                self._charge(spent, self._most_work)

    def step_at_hand(self) -> int:
        stamp = min(max(self.matcher.next_change(), 1), len(self._store.changes))
        return self._store.changes[stamp - 1].seq

    def _charge(self, spent: dict[int, int], most: int) -> None:
        """Count a slice of work against the step that it ended in."""
        seq = self.step_at_hand()
        # A step's first slice is free, since most of it may have gone on the steps before.
        work = limits.WORK_PER_SLICE - self.matches.work_left
        spent[seq] = spent[seq] + work if seq in spent else 0
        if spent[seq] > most:
            raise QueryLimitError(f"step {seq} takes more than {most:,} units of search")
