"""One run of a subplan that several queries have in common, perhaps but for one constant.

The queries are the flow's *members*. Each has freed its own copy of those stages, and runs the
rest of its plan on the rows that the flow hands it. A member that gets no row, and has no matcher
of its own that the slice concerns, does not run at all.

Invariant: a member takes only the changes of its rows, so it can join a flow at any stamp that both
have reached. If the flow passes a budget, its members are built anew and repeat that slice alone.
Limit: an evaluation that fails in the flow counts for every member.
"""

from collections.abc import Mapping
from functools import partial

from fyke import limits
from fyke.expressions.failures import Failure, latest
from fyke.flow.deltas import append_rows
from fyke.flow.dispatching import Dispatch, Inbox, dispatch_rows, receive_rows
from fyke.flow.running import Cost, Dataflow
from fyke.language.plan.canonical import counterparts
from fyke.language.plan.physical import Stage, in_order
from fyke.language.plan.subplans import Subplan, Widening
from fyke.language.syntax import Operator
from fyke.native.interner import PADDING
from fyke.rows import ChangeBlock
from fyke.rows.demultiplexing import demultiplexer_for
from fyke.runtime.diagnosis import Diagnosis, Probe
from fyke.runtime.metering import Budget, Meter
from fyke.runtime.query import Figures, Query, SharedWork
from fyke.store import Pin, Vocabulary
from fyke.views.lateness import Lateness, pool_latest_time

_CEILINGS = Operator.LESS, Operator.AT_MOST


class SharedFlow:
    def __init__(self, subplans: Mapping[Query, Subplan]) -> None:
        """Begin a flow that is wide enough for these queries. They can join once it is built."""
        selector = next(iter(subplans.values())).selector
        self._operator, self._has_selector = (
            selector.operator if selector else Operator.EQUAL,
            bool(selector),
        )
        model = self._loosest(subplans)
        self._subplan, self._definition = subplans[model], model.definition
        self._constants = {subplan.constant for subplan in subplans.values()}
        self._graph, store = model.graph, model.graph.store
        self._vocabulary = vocabulary = Vocabulary(model.graph, model.vocabulary.window)
        share = None if model.meter.pool is None else model.meter.pool.share()
        self.meter = Meter(model.budget, store, model.context.runtime.workers, share)
        self._widening, self._dispatch = (
            Widening(self._subplan, sorted(self._constants)),
            Dispatch(),
        )
        self._dispatch.rows.data.resize(PADDING)
        context = model.context._replace(vocabulary=vocabulary, meter=self.meter)
        take = partial(append_rows, self._dispatch.rows)
        self._stages = Dataflow(self._widening.last, self._definition, context, take)
        self.set_budget(model.budget)
        self._own_mask = 0
        for driver in self._stages.drivers:
            self._own_mask |= driver.matcher.change_mask
        self.change_mask, self.edge_types = self._own_mask, model.edge_types
        self.lateness = (
            Lateness(model.plan.edge_types, store, vocabulary) if vocabulary.window else None
        )
        self._pin, self._is_built, self._lag = Pin(model.graph), False, 0

        self.members: dict[Query, Subplan] = {}
        self.ran: list[Query] = []  # The members that ran for the last slice.
        self.is_broken = False  # Whether the members must repeat the last slice alone.
        self._inboxes: dict[Query, Inbox] = {}
        self._searching: dict[Query, None] = {}  # The members that still have matchers.
        self._by_constant: list[list[Query]] | None = None  # None after members have come or gone.
        self._demux = demultiplexer_for(self._operator, [], vocabulary)
        self._diagnoses: list[Diagnosis] = []
        self._probe, self._seconds_each = Probe(self._diagnoses), 0.0

    def _loosest(self, subplans: Mapping[Query, Subplan]) -> Query:
        choose = max if self._operator in _CEILINGS else min
        return choose(subplans, key=lambda query: subplans[query].constant)

    def covers(self, subplan: Subplan) -> bool:
        """Whether the flow has every row that a subplan of its form wants."""
        if self._operator is Operator.EQUAL:
            return subplan.constant in self._constants
        choose = max if self._operator in _CEILINGS else min
        return choose(self._subplan.constant, subplan.constant) == self._subplan.constant

    def is_too_wide(self) -> bool:
        """Whether much of the flow's work may be for members that have left."""
        if self._operator is Operator.EQUAL:
            return 2 * len({each.constant for each in self.members.values()}) <= len(
                self._constants
            )
        return self.members[self._loosest(self.members)].constant != self._subplan.constant

    def set_budget(self, budget: Budget) -> None:
        """Members with different equalities have different rows, so their room adds up."""
        times = len(self._constants) if self._operator is Operator.EQUAL else 1
        rows, work, memory = (
            most and most * times for most in (budget.rows, budget.work, budget.memory)
        )
        self.meter.set_budget(Budget(rows, work, budget.seconds, memory, budget.marks * times))
        self._stages.limit_rows(rows)

    def prepare(self) -> bool:
        """Build or catch up for a slice. Say whether the flow has reached the latest step."""
        pin, graph = self._pin, self._graph
        if not self._is_built:
            self._is_built = self.meter.run(self._memory_bytes, self._stages.build, pin.stamp)
            self._lag = graph.stamp - pin.stamp
        else:
            self._lag = max(0, self._lag - limits.CHANGES_TO_CATCH_UP)
            stop = graph.end_of_step(graph.stamp - self._lag)
            self.meter.run(self._memory_bytes, self._walk, pin.stamp, stop, -1)
            pin.stamp, self._lag = stop, graph.stamp - stop
        self._dispatch.rows.clear()
        if not self._is_built or self._lag != 0:
            return False
        pin.release()
        if self.lateness is not None:
            self.lateness.look_back()
        self._probe.skip(self)  # The members have met all this by themselves.
        return True

    def add(self, query: Query, subplan: Subplan, earlier: "SharedFlow | None" = None) -> None:
        """Take a query on, which may come from an earlier flow. Raises `QueryLimitError`."""
        self.examine()
        pool_latest_time([self.lateness, query.lateness, earlier.lateness if earlier else None])
        inbox = Inbox()
        receive = partial(receive_rows, self._dispatch, inbox, self._graph.store)
        costs = partial(self._costs, subplan.stage)
        query.share(subplan.stage, receive, SharedWork(self._figures, costs, self._bytes_each))
        self.members[query], self._inboxes[query], self._by_constant = subplan, inbox, None
        self._diagnoses.append(query.diagnosis)
        if query.change_mask:
            self._searching[query] = None
        self.change_mask |= query.change_mask
        if self.edge_types is not None:
            self.edge_types = (
                None if query.edge_types is None else self.edge_types | query.edge_types
            )

    def remove(self, query: Query) -> None:
        self.examine()
        query.set_shared_work(None)
        del self.members[query], self._inboxes[query]
        self._searching.pop(query, None)
        self._diagnoses.remove(query.diagnosis)
        self._by_constant = None

    def close(self) -> None:
        self._pin.release()
        self.meter.close()

    def advance(self, start: int, wanted: int, touched: int) -> None:
        stop, self.ran = self._graph.stamp, []
        try:
            members = self.meter.run(self._memory_bytes, self._advance, start, stop, touched)
        except InterruptedError:
            raise
        except Exception:  # Running the members alone will show which of them is at fault.
            self.is_broken = True
            return
        self._seconds_each += self.meter.latest_seconds / len(self.members)
        if self.lateness is not None:
            self.lateness.advance(start, stop)
        members |= {each: None for each in self._searching if each.change_mask & touched}
        self.ran = [*members]
        for member in self.ran:
            self._inboxes[member].taken = -1
            member.advance(start, wanted, touched)
        self._dispatch.rows.clear()

    def _walk(self, start: int, stop: int, touched: int) -> None:
        self.meter.begin_steps(start, stop)
        self._stages.advance(start, stop, touched)
        self.meter.end_steps()

    def _advance(self, start: int, stop: int, touched: int) -> dict[Query, None]:
        """Make a slice's rows, and return the members that get any."""
        if self._own_mask & touched:
            self._walk(start, stop, touched)
        if not self._dispatch.rows.items:
            return {}
        by_constant = self._by_constant = self._by_constant or self._sort_members()
        dispatch_rows(self._dispatch, self._demux, self._graph.store, self._has_selector)
        concerned = self._dispatch.concerned.array().tolist()
        return {member: None for constant in concerned for member in by_constant[constant]}

    def _sort_members(self) -> list[list[Query]]:
        constants = sorted({subplan.constant for subplan in self.members.values()})
        self._demux = demultiplexer_for(self._operator, constants, self._vocabulary)
        places = {constant: place for place, constant in enumerate(constants)}
        by_constant: list[list[Query]] = [[] for _ in constants]
        for member, subplan in self.members.items():
            self._inboxes[member].constant = places[subplan.constant]
            by_constant[places[subplan.constant]].append(member)
        return by_constant

    def take_blocks(self) -> list[ChangeBlock]:
        return [block for member in self.ran for block in member.take_blocks()]

    def examine(self) -> bool:
        """Bring the members' diagnoses up to date, and say whether anything was new."""
        return self._probe.run(self)

    def failures(self) -> int:
        return self._stages.failures() + sum(
            each.matcher.failures() for each in self._stages.drivers
        )

    def last_failures(self) -> list[Failure | None]:
        """For each member, the latest failure, quoting that member's own query text."""
        of_matchers = (driver.matcher.last_failure() for driver in self._stages.drivers)
        failure, own = latest(self._stages.last_failure(), *of_matchers), self._subplan.stage
        return [
            failure and failure.in_terms_of(member.definition, counterparts(own, subplan.stage))
            for member, subplan in self.members.items()
        ]

    def _figures(self) -> Figures:
        """What each member adds to its totals: an equal part of the time, and the full counts."""
        late = self.lateness.count if self.lateness else 0
        return Figures(0, 0, self._seconds_each, late, self.failures())

    def _costs(self, last: Stage) -> dict[Stage, Cost]:
        """The whole cost of each stage that runs in place of one of a member's."""
        costs, in_place = self._stages.costs(), self._widening.stages
        return {
            theirs: costs[in_place[own]]._replace(shared_by=len(self.members))
            for own, theirs in zip(in_order(self._subplan.stage), in_order(last), strict=True)
        }

    def _bytes_each(self) -> int:
        return self._memory_bytes() // len(self.members)

    def _memory_bytes(self) -> int:
        of_matchers = sum(driver.matcher.memory_bytes() for driver in self._stages.drivers)
        return of_matchers + self._stages.memory_bytes() + self._dispatch.memory_bytes()
