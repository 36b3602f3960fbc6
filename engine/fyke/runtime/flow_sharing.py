"""Decide which queries share which flow, and replace a flow once it no longer fits its members.

The subplans of one form are a *class*. A query joins the flow of one class, and leaves that class
only if the flow fails. A new flow is built in slices between the stream's, while its queries go on
as they were.
Cost: none for a slice while no query has come or gone.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import TypeAlias

from fyke import limits
from fyke.errors import QueryLimitError
from fyke.language.plan.subplans import Subplan, subplans_of
from fyke.runtime.metering import Budget, StepError
from fyke.runtime.pool import Pool
from fyke.runtime.query import Query
from fyke.runtime.shared_flow import SharedFlow

Key: TypeAlias = tuple[str, Pool | None]  # A form. Queries share work only within one memory pool.

_QUERIES_PER_SLICE = 16  # So many that run alone take about as long as one slice of a build.
FIRST_REST = 64  # In slices. It doubles whenever the class's flow passes a budget.


@dataclass(eq=False)
class _Class:
    alone: dict[Query, Subplan] = field(default_factory=dict)  # The queries that are in no flow.
    flow: SharedFlow | None = None
    coming: SharedFlow | None = None  # The flow that is being built.
    failures: int = 0
    rests_until: int = 0

    @property
    def members(self) -> dict[Query, Subplan]:
        return self.flow.members if self.flow else {}

    def __len__(self) -> int:
        return len(self.alone) + len(self.members)


class FlowSharing:
    def __init__(self) -> None:
        self.flow_of: dict[Query, SharedFlow] = {}
        self._subplans: dict[Query, dict[Key, Subplan]] = {}
        self._classes: dict[Key, _Class] = defaultdict(_Class)
        self._due: dict[Key, None] = {}  # The classes whose flows may not fit their queries.
        self._slices = 0

    def add(self, query: Query) -> None:
        subplans = [] if query.reason else subplans_of(query.plan)
        self._subplans[query] = {(each.form, query.meter.pool): each for each in subplans}
        self._set_alone(query)

    def _set_alone(self, query: Query) -> None:
        for key, subplan in self._subplans[query].items():
            self._classes[key].alone[query] = subplan
            if len(self._classes[key]) >= limits.LEAST_TO_SHARE_A_FLOW:
                self._due[key] = None

    def remove(self, query: Query) -> None:
        """Forget a query that has been dropped or suspended, if that has not been done."""
        if flow := self.flow_of.pop(query, None):
            flow.remove(query)
        for key in self._subplans.pop(query, {}):
            if (group := self._classes.get(key)) is None:
                continue
            group.alone.pop(query, None)
            if flow and group.flow is flow:
                self._due[key] = None
            if group.flow and not group.members:
                group.flow.close()
                group.flow = None
            if len(group) == 0:
                self._forget(key)

    def set_budget(self, budget: Budget) -> None:
        for group in self._classes.values():
            for flow in filter(None, [group.flow, group.coming]):
                flow.set_budget(budget)

    def break_up(self, flow: SharedFlow, stamp: int) -> list[Query]:
        """End a flow that has failed, and return its members, each built anew as of a stamp."""
        members = [*flow.members]
        group = self._classes[flow.members[members[0]].form, flow.meter.pool]
        for member in members:
            flow.remove(member)
            del self.flow_of[member]
            member.start_anew(stamp)
            self._set_alone(member)
        flow.close()
        group.flow = None
        self._rest(group)
        return members

    def _rest(self, group: _Class) -> None:
        if group.coming:
            group.coming.close()
        group.coming, group.rests_until = None, self._slices + (FIRST_REST << group.failures)
        group.failures += 1

    def regroup(self) -> bool:
        """Do a little for each class that is due. Say whether any query has joined a flow."""
        self._slices, has_changed = self._slices + 1, False
        for key in list(self._due):
            if (group := self._classes.get(key)) is None or group.rests_until > self._slices:
                continue
            has_changed |= self._admit(key, group)
            try:
                if self._prepare(key, group):
                    has_changed |= self._take_over(key, group)
            except (QueryLimitError, StepError, MemoryError):
                self._rest(group)
        return has_changed

    def _waiting(self, key: Key, group: _Class) -> dict[Query, Subplan]:
        for query in [query for query in group.alone if query.reason]:
            self.remove(query)
        return {
            query: subplan for query, subplan in group.alone.items() if self._best(query) == key
        }

    def _best(self, query: Query) -> Key | None:
        """The largest subplan, among those that at least half as many queries have as any other."""
        subplans = self._subplans[query]
        sizes = {key: len(self._classes[key]) for key in subplans}
        least = max(limits.LEAST_TO_SHARE_A_FLOW, max(sizes.values()) / 2)
        common = [key for key in subplans if sizes[key] >= least]
        return max(common, key=lambda key: (subplans[key].size, sizes[key]), default=None)

    def _admit(self, key: Key, group: _Class) -> bool:
        """Have the class's flow take on the waiting queries that it is wide enough for."""
        waiting, flow = self._waiting(key, group), group.flow
        covered = [query for query in waiting if flow and flow.covers(waiting[query])]
        for query in covered:
            assert flow is not None
            try:
                flow.add(query, waiting[query])
            except QueryLimitError:  # It has no room to store its rows, so it stays as it is.
                self.remove(query)
                continue
            self.flow_of[query] = flow
            for other in self._subplans[query]:
                del self._classes[other].alone[query]
                if len(self._classes[other]) == 0:
                    self._forget(other)
        return bool(covered)

    def _forget(self, key: Key) -> None:
        if coming := self._classes.pop(key).coming:
            coming.close()
        self._due.pop(key, None)

    def _prepare(self, key: Key, group: _Class) -> bool:
        """Work on a new flow for the class, if it needs one. Say whether that flow is ready."""
        if group.coming is None:
            waiting = self._waiting(key, group)
            is_outdated = group.flow and (waiting or group.flow.is_too_wide())
            if not is_outdated and len(waiting) < limits.LEAST_TO_SHARE_A_FLOW:
                self._due.pop(key, None)
                return False
            group.coming = SharedFlow(group.members | waiting)
        slices = 2 + len(group.alone) // _QUERIES_PER_SLICE
        return any(group.coming.prepare() for _ in range(slices))

    def _take_over(self, key: Key, group: _Class) -> bool:
        old, new, group.coming = group.flow, group.coming, None
        assert new is not None
        if not all(map(new.covers, group.members.values())):  # One has joined the old flow since.
            new.close()
            return False
        for query, subplan in [*group.members.items()]:
            assert old is not None
            old.remove(query)
            new.add(query, subplan, old)
            self.flow_of[query] = new
        if old:
            old.close()
        group.flow = new
        self._admit(key, group)
        if not new.members:
            new.close()
            group.flow = None
        return True
