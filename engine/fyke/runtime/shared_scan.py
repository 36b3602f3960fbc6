"""One search for several queries that differ only in one constant, type or label.

The queries are the scan's *members*, and the test in which they differ is the *selector*. The scan
searches for the matches that any member wants, and then demultiplexes each match to the members
whose selectors accept it.

Invariant: a member keeps no index while it is in a scan. So it can skip any number of steps, and
still list its rows or continue alone.
If the scan passes a limit, or an expression other than the selector may have failed, the members
repeat that slice alone. Each is then charged with only its own work and failures.
"""

from typing import cast

from fyke.errors import QueryLimitError
from fyke.expressions.failures import Failure
from fyke.language.plan.canonical import counterparts
from fyke.language.plan.equivalence import Selector, fail_alike, union_plan
from fyke.language.syntax import Operator
from fyke.matchers.driver import Driver
from fyke.matchers.subgraph.matcher import SubgraphMatcher
from fyke.rows import ChangeBlock, RowWriter
from fyke.rows.demultiplexing import demultiplex, demultiplexer_for, write_segments
from fyke.runtime.diagnosis import Probe
from fyke.runtime.metering import Meter, watch
from fyke.runtime.query import Figures, Query, SharedWork
from fyke.store import Vocabulary
from fyke.views.lateness import Lateness, pool_latest_time
from fyke.views.matches import LIST, Matches


class SharedScan:
    def __init__(self, selectors: dict[Query, Selector]) -> None:
        self.members = sorted(selectors, key=lambda member: selectors[member].constant)
        constants = [selectors[member].constant for member in self.members]
        # The bounds that follow from the loosest member's constant hold for every member.
        is_ceiling = selectors[self.members[0]].operator in (Operator.LESS, Operator.AT_MOST)
        first = self._model = self.members[-1 if is_ceiling else 0]
        selector, first_plan = selectors[first], first.plan.sources[0].plan
        self._graph, store = first.graph, first.graph.store
        self._vocabulary = Vocabulary(first.graph, first.vocabulary.window)
        plan, context = union_plan(first_plan, selector, constants), first.context
        share = None if first.meter.pool is None else first.meter.pool.share()
        self.meter = Meter(first.budget, store, context.runtime.workers, share)
        self._driver = Driver(plan, context._replace(vocabulary=self._vocabulary, meter=self.meter))
        self._writer = RowWriter(first_plan.columns, first_plan.match, store, self._vocabulary)
        self._writer.limit(first.budget.rows)
        self._demux = demultiplexer_for(
            selector.operator, constants, self._vocabulary, [selector.value], plan.match
        )
        self.lateness: Lateness | None = None
        if self._vocabulary.window:
            self.lateness = Lateness(first.plan.edge_types, store, self._vocabulary)
        self.change_mask = self._driver.matcher.change_mask
        self.edge_types = None if selector.is_name else first.plan.edge_types
        self.is_broken = False  # Whether the members must repeat the last slice alone.
        self._blocks: list[ChangeBlock] = []
        self._fail_alike, self._failures = fail_alike(first_plan, selector), 0
        for member in self.members:
            cast(SubgraphMatcher, member.matcher).forget()
            member.set_shared_work(SharedWork(self._share_of_figures))
        self._probe = Probe([member.diagnosis for member in self.members])
        self._pool_latest_time()

    def _pool_latest_time(self) -> None:
        pool_latest_time([self.lateness, *(member.lateness for member in self.members)])

    def examine(self) -> bool:
        """Bring the members' diagnoses up to date, and say whether anything was new."""
        return self._probe.run(self)

    def failures(self) -> int:
        return self._failures

    def last_failures(self) -> list[Failure | None]:
        """For each member, the latest failure, quoting that member's own query text."""
        failure, first = self._driver.matcher.last_failure(), self._model.plan.stages[0]
        return [
            failure
            and failure.in_terms_of(each.definition, counterparts(first, each.plan.stages[0]))
            for each in self.members
        ]

    def _share_of_figures(self) -> Figures:
        """What each member adds to its totals: an equal part of the time, and the full counts."""
        late = self.lateness.count if self.lateness else 0
        return Figures(0, 0, self.meter.seconds / len(self.members), late, self.failures())

    def disband(self) -> None:
        self._pool_latest_time()
        self.meter.close()
        for member in self.members:
            member.set_shared_work(None)

    def advance(self, start: int, wanted: int, touched: int) -> None:
        stop = self._graph.stamp
        try:
            is_shared = self.meter.run(self._memory_bytes, self._advance, start, stop, wanted)
        except InterruptedError:
            raise
        except Exception:  # Running the members alone will show which of them is at fault.
            is_shared = False
        self.is_broken = not is_shared
        if is_shared and self.lateness is not None:
            self.lateness.advance(start, stop)

    def _advance(self, start: int, stop: int, wanted: int) -> bool:
        """Say whether the outcome is valid for all members. If not, no member has any changes."""
        self.meter.begin_steps(start, stop)
        self._driver.advance(start, stop, LIST, self._assign)
        failures, output = self._driver.matcher.failures(), self._writer.output
        if failures and not self._fail_alike:
            return False
        if self._demux.assignments:
            watch(output, self._writer.position)
            write_segments(self._demux, output, self._graph.store)
            if output.program.values.failures:
                return False
            self._distribute(wanted)
        self._failures = failures
        return True

    def _memory_bytes(self) -> int:
        return sum(
            each.memory_bytes() for each in (self._demux, self._writer, self._driver.matcher)
        )

    def _assign(self, matches: Matches, last: bool) -> None:
        if not demultiplex(self._demux, self._graph.store, matches):
            raise QueryLimitError("the shared scan has too many matches")

    def _distribute(self, wanted: int) -> None:
        """Cut the written rows into one block for each name of each member."""
        output, blocks = self._writer.output, self._blocks
        text, ends, seqs = output.text.to_bytes(), output.ends.copied(), output.seqs.copied()
        for place, first, stop, start, end, added, removed in self._demux.segments.array().tolist():
            member = self.members[place]
            member.shared_added += added
            member.shared_removed += removed
            if wanted == LIST and first < stop:
                rows, row_ends, row_seqs = text[start:end], ends[first:stop], seqs[first:stop]
                for name in member.names:
                    blocks.append(ChangeBlock(rows, row_ends, name, row_seqs))
        self._writer.discard()
        self.meter.give_back(len(text), self._memory_bytes)

    def take_blocks(self) -> list[ChangeBlock]:
        blocks, self._blocks = self._blocks, []
        return blocks
