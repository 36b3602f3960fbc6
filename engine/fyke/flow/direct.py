"""Run a query whose matches are its rows. It stores no rows, and can count without listing.

Nothing else evaluates the rows that existed before such a query, so its build ends with a survey:
one pass over those rows to count failed evaluations. Later readings then do not count them again.
A survey that would cost more than a few passes over the graph leaves that to the first reading.
"""

import weakref
from collections.abc import Callable, Mapping

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.expressions.failures import Failure, last_failure, latest
from fyke.language import Plan
from fyke.language.plan.matcher_plan import Kind
from fyke.language.syntax import Expression, may_fail
from fyke.matchers import Context, Listing
from fyke.matchers.driver import Driver
from fyke.rows import RowWriter
from fyke.runtime.metering import Meter, watch
from fyke.views.matches import COUNT, IGNORE, LIST, Matches

_SURVEY_WORK_PER_ELEMENT = 32  # In units of search. A one-edge pattern's row takes 3 to 30.
_SURVEY_SLICES = 4  # A survey's extra slices of work, and also its limit for one row.


class _Reading:
    """One pass over the matches, which writes their rows unless they are only to be counted."""

    def __init__(self, listing: Listing, writer: RowWriter, wanted: int) -> None:
        self._listing, self.matches, self.writer = listing, Matches(wanted=wanted), writer
        self._written, self._has_all = 0, False
        self.work = 0

    def read(self, stamp: int, most: int) -> bool:
        matches = self.matches
        if self._written == len(matches.found):
            matches.make_room(most)
            watch(matches)
            self._written, self._has_all = 0, self._listing.read(stamp, matches)
            self.work += limits.WORK_PER_SLICE - matches.work_left
        stop = min(len(matches.found), self._written + most)
        self._written = self.writer.list_matches(matches, stamp, self._written, stop)
        self.work += limits.WORK_PER_SLICE - self.writer.output.work_left
        return self._has_all and self._written == len(matches.found)


class _Listing:
    """A reading on behalf of a reader. It may outlive the query."""

    def __init__(self, reading: _Reading, read: Callable[[_Reading, int, int], bool]) -> None:
        self._reading, self._read, self.writer = reading, weakref.WeakMethod(read), reading.writer

    def read(self, stamp: int, most: int) -> bool:
        return (self._read() or _Reading.read)(self._reading, stamp, most)


class Direct:
    def __init__(self, plan: Plan, context: Context) -> None:
        self._context, self._driver = context, Driver(plan, context)
        self.drivers, self.writer = [self._driver], self._new_writer(plan.columns)
        self.counted = 0, 0  # The rows added and removed that were never written.
        self._is_indexed = False
        self._survey: _Reading | None = None
        self._has_seen_all = False  # Whether the failures of all current rows have been counted.
        # The correction that readings make to the failure counts of the writer and the matcher.
        self._read_failures = 0
        self._read_failure: Failure | None = None

    def _new_writer(self, columns: Mapping[str, Expression]) -> RowWriter:
        context = self._context
        return RowWriter(columns, self._driver.plan.match, context.store, context.vocabulary)

    def _new_reading(self, columns: Mapping[str, Expression], wanted: int) -> _Reading:
        return _Reading(self._driver.matcher.listing(), self._new_writer(columns), wanted)

    def limit_rows(self, most: int | None) -> None:
        self.writer.limit(most)

    def build(self, stamp: int) -> bool:
        if not self._is_indexed:
            if not self._driver.build(stamp):
                return False
            self._is_indexed, self._survey = True, self._new_survey()
        if self._survey is not None and self._go_on_with(self._survey, stamp):
            self._survey = None
        return self._survey is None

    def _new_survey(self) -> _Reading | None:
        plan = self._driver.plan
        self._has_seen_all = self._context.store.node_count == 0 and not self._context.store.log
        if self._has_seen_all or self._context.once:
            return None
        if columns := {name: value for name, value in plan.columns.items() if may_fail(value)}:
            return self._new_reading(columns, LIST)
        # Other kinds of matcher have already tested every element that can matter to them.
        conditions = [test for variable in plan.match for test in variable.conditions]
        if plan.kind is Kind.SUBGRAPH and may_fail(*conditions, *plan.guards):
            return self._new_reading({}, COUNT)
        return None

    def _go_on_with(self, survey: _Reading, stamp: int) -> bool:
        """Do one slice of the survey, and return whether the survey is over."""
        store, spare = self._context.store, _SURVEY_SLICES * limits.WORK_PER_SLICE
        budget = self._context.meter.budget._replace(work=spare, seconds=None)
        meter = Meter(budget, store, self._context.runtime.workers)
        try:
            is_done = meter.run(
                survey.writer.memory_bytes, self._read, survey, stamp, limits.MATCHES_PER_SLICE
            )
        except QueryLimitError:
            return True
        survey.writer.discard()
        elements = len(store.nodes) + len(store.edges)
        return is_done or survey.work > spare + _SURVEY_WORK_PER_ELEMENT * elements

    def _read(self, reading: _Reading, stamp: int, most: int) -> bool:
        matcher, program = self._driver.matcher, reading.writer.output.program
        before, is_done = matcher.failures(), False
        try:
            is_done = reading.read(stamp, most)
        finally:
            if self._has_seen_all:
                self._read_failures -= matcher.failures() - before
            elif program.values.failures:
                self._read_failures += program.values.failures
                self._read_failure = last_failure(program, self._driver.plan.definition)
            program.values.failures = 0
        if is_done and (reading is self._survey or reading.matches.wanted == LIST):
            self._has_seen_all = True
        return is_done

    def advance(self, start: int, stop: int, wanted: int, touched: int) -> None:
        matches = self._driver.matches
        if wanted == IGNORE and start < stop:  # The matcher skips these steps' matches.
            self._has_seen_all = False
        try:
            self._driver.advance(start, stop, wanted, self._write)
        finally:
            if wanted == COUNT:
                added, removed = self.counted
                self.counted = added + matches.positive, removed + matches.negative
                matches.positive = matches.negative = 0

    def _write(self, matches: Matches, last: bool) -> None:
        watch(matches, self.writer.position)
        self.writer.write(matches, last)

    def listing(self) -> _Listing:
        return _Listing(self._new_reading(self._driver.plan.columns, LIST), self._read)

    def count(self, stamp: int) -> int:
        reading, meter = self._new_reading({}, COUNT), self._context.meter.sibling()
        while not meter.run(int, self._read, reading, stamp, limits.MATCHES_PER_SLICE):
            self._context.runtime.workers.check()
        return reading.matches.positive

    def failures(self) -> int:
        return self.writer.output.program.values.failures + self._read_failures

    def last_failure(self) -> Failure | None:
        written = last_failure(self.writer.output.program, self._driver.plan.definition)
        return latest(written, self._read_failure)

    def listing_bytes(self) -> int:
        return self._driver.matcher.memory_bytes()

    def memory_bytes(self) -> int:
        return 0
