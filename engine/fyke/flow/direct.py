"""A query whose matches are its rows. It keeps none of them, and can count them unlisted."""

from collections.abc import Callable

from fyke.budget import Budget
from fyke.errors import QueryLimitError
from fyke.language import Plan
from fyke.matchers import Context, Listing
from fyke.matchers.driver import Driver
from fyke.rows import RowWriter
from fyke.views.matches import COUNT, LIST, Matches


class _Listing:
    def __init__(self, listing: Listing, writer: RowWriter) -> None:
        self._listing, self._matches, self.writer = listing, Matches(wanted=LIST), writer

    def read(self, stamp: int, most: int) -> bool:
        self._matches.make_room(most)
        done = self._listing.read(stamp, self._matches)
        self.writer.write(self._matches, last=True)
        return done


class Direct:
    def __init__(self, plan: Plan, context: Context, budget: Budget) -> None:
        self._context, self._driver = context, Driver(plan, context, budget)
        self.drivers, self.writer = [self._driver], self._new_writer(budget.rows)
        self.counted = 0, 0  # The rows added and removed that were never written.

    def _new_writer(self, most_rows: int | None = None) -> RowWriter:
        plan, context = self._driver.plan, self._context
        return RowWriter(plan.columns, plan.match, context.store, context.vocabulary, most_rows)

    def set_budget(self, budget: Budget) -> None:
        self._driver.budget = budget
        self.writer.limit(budget.rows)

    def build(self, stamp: int) -> bool:
        return self._driver.build(stamp)

    def advance(
        self, start: int, stop: int, wanted: int, touched: int, on_pause: Callable[[], None]
    ) -> None:
        matches = self._driver.matches
        try:
            self._driver.advance(start, stop, wanted, self.writer.write, on_pause)
        except QueryLimitError:
            self.writer.end_before(self._driver.step_at_hand())
            raise
        finally:
            if wanted == COUNT:
                self.counted = (
                    self.counted[0] + matches.positive,
                    self.counted[1] + matches.negative,
                )
                matches.positive = matches.negative = 0

    def listing(self) -> _Listing:
        return _Listing(self._driver.matcher.listing(), self._new_writer())

    def count(self, stamp: int) -> int:
        listing, matches, done = self._driver.matcher.listing(), Matches(wanted=COUNT), False
        while not done:
            self._context.workshop.team.check()
            matches.make_room()
            done = listing.read(stamp, matches)
        return matches.positive

    def failures(self) -> int:
        return self.writer.output.program.values.failures

    def memory_bytes(self) -> int:
        return 0
