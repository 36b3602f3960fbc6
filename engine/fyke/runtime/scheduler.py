"""Keep the standing queries by name, group them into units, and run the units for each slice.

A *unit* is what walks the store's log: a query on its own, or a shared scan or flow on behalf of
its members. Work is shared in three ways:

- Names with the same definition refer to one `Query`.
- Fixed patterns that differ only in one test, their *selector*, are in one *equivalence class*.
  A class that is large enough runs as one `SharedScan`.
- Other queries that have some stages in common run those as one `SharedFlow`.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

from fyke import limits
from fyke.definition import Definition
from fyke.errors import QuerySuspendedError, UnknownQueryError
from fyke.language.plan.equivalence import Selector, selectors
from fyke.problems import Problem
from fyke.rows import ChangeBlock
from fyke.runtime.flow_sharing import FlowSharing
from fyke.runtime.metering import Budget, room_for_expiry
from fyke.runtime.pool import Pool, PoolError, Share
from fyke.runtime.query import Figures, Query, QueryInfo, Suspension
from fyke.runtime.routing import Router
from fyke.runtime.shared_flow import SharedFlow
from fyke.runtime.shared_scan import SharedScan
from fyke.runtime.workers import WorkerPool
from fyke.store import Graph

Unit: TypeAlias = Query | SharedScan | SharedFlow

# A definition's fingerprint or an equivalence class, and a memory pool. Queries share work only
# within one pool, so that a full pool suspends no query outside it.
Key: TypeAlias = tuple[str, Pool | None]

_LEAST_WAIT = 8  # In slices. For a shorter wait, a scan is formed again at once.
_FEW_CHANGES = 64  # The extra memory allowed for so few expiries is not worth working out.


def _key(query: Query, text: str) -> Key:
    return text, query.meter.pool


class Scheduler:
    def __init__(self, graph: Graph, workers: WorkerPool) -> None:
        self._graph, self._workers = graph, workers
        self._queries: dict[str, Query] = {}
        # A name's totals minus its query's totals. They differ if the name came to share a query
        # that was already running, or has kept its totals through an amendment or a restart.
        self._offsets: dict[str, Figures] = {}
        self._by_definition: dict[Key, Query] = {}
        self._selectors: dict[Query, list[Selector]] = {}  # Has every standing query as a key.
        self._scans: dict[Key, SharedScan] = {}  # By the equivalence class of their members.
        self._scan_of: dict[Query, SharedScan] = {}
        self._flows = FlowSharing()
        self._unexamined: set[Unit] = set()  # Units that have run since the last check.
        self._suspects: set[Query] = set()  # Includes every examined query that has a problem.
        self._too_old = 0  # How many edges the retention had refused, at the last check.
        self._uses = b""  # `Graph.all_uses`, at the last check.
        self._class_sizes = Counter[str]()  # How many queries are in each equivalence class.
        self._slices_to_wait = 0  # Until the scans with outdated members are formed again.
        self._router: Router[Unit] | None = None  # None when the queries must be regrouped.
        self.tracer: Callable[[list[str]], None] | None = None

    def __iter__(self) -> Iterator[str]:
        return iter(self._queries)

    def __len__(self) -> int:
        return len(self._queries)

    def __contains__(self, name: str) -> bool:
        return name in self._queries

    def __getitem__(self, name: str) -> Query:
        if name not in self._queries:
            raise UnknownQueryError(f"there is no query named {name!r}")
        return self._queries[name]

    def figures(self, name: str) -> Figures:
        """The running totals of a name, which are quicker to get than all of `describe`."""
        return self[name].figures().plus(self._offsets[name])

    def describe(self, name: str) -> QueryInfo:
        return self._examined(name).describe(name, self.figures(name))

    def explain(self, name: str) -> dict[str, Any]:
        return self[name].explain()

    def count(self, name: str) -> int:
        return self[name].count()

    def warnings(self, name: str) -> list[str]:
        return self[name].warnings()

    def check_running(self) -> None:
        for name, query in self._queries.items():
            if query.reason:
                raise QuerySuspendedError(f"the query {name!r} is suspended: {query.reason}")

    def problems_of(self, name: str) -> list[Problem]:
        return self._examined(name).problems(name)

    def problems(self) -> dict[str, list[Problem]]:
        """The problems of each query that has any. Only units that have run are examined again."""
        # An edge that the retention refuses is late for a window, though it reaches no query.
        if (too_old := int(self._graph.store.too_old_by_type.array().sum())) != self._too_old:
            self._too_old = too_old
            self._unexamined.update(
                self._selectors, self._scans.values(), self._flows.flow_of.values()
            )
        # A new kind of value in a property concerns every query that tests that property.
        if (uses := self._graph.all_uses()) != self._uses:
            self._uses = uses
            self._suspects.update(self._selectors)
        while self._unexamined:
            self._examine(self._unexamined.pop())
        self._suspects = {query for query in self._suspects if query.names and query.problems(None)}
        names = sorted(name for query in self._suspects for name in query.names)
        return {name: found for name in names if (found := self[name].problems(name))}

    def _examined(self, name: str) -> Query:
        query = self[name]
        if flow := self._flows.flow_of.get(query):
            self._examine(flow)
        self._examine(self._scan_of.get(query, query))
        return query

    def _examine(self, unit: Unit) -> None:
        if not isinstance(unit, Query):
            if unit.examine():
                self._suspects.update(unit.members)
        else:
            unit.examine()
            if unit.problems(None):
                self._suspects.add(unit)

    def running(self, definition: Definition, pool: Pool | None = None) -> Query | None:
        """The running query with exactly this definition, if any. Another name can share it."""
        query = self._by_definition.get((definition.fingerprint(), pool))
        return query if query is not None and query.reason is None else None

    def put(self, name: str, query: Query, figures: Figures) -> None:
        """Give a name to a query that has caught up. The name's totals continue from `figures`.

        If a running query has the same definition, the name shares that one instead.
        """
        twin = self.running(query.definition, query.meter.pool)
        if twin not in (None, query):
            query.meter.close()
        query = twin or query
        query.names.append(name)
        if name in self._queries:
            self._release(name)
        self._queries[name] = query
        self._offsets[name] = figures.minus(query.figures())
        if query not in self._selectors:
            self._unexamined.add(query)
            self._by_definition[_key(query, query.definition.fingerprint())] = query
            self._selectors[query] = selectors(query.plan.direct) if query.plan.direct else []
            self._class_sizes.update(selector.equivalence for selector in self._selectors[query])
            self._flows.add(query)
            if router := self._router_unless_sharing(query):
                router.add(query)

    def remove(self, name: str) -> None:
        self._release(name)
        del self._queries[name], self._offsets[name]

    def _release(self, name: str) -> None:
        """Take a name from its query, and forget the query if that was its last name."""
        query = self[name]
        query.names.remove(name)
        if not query.names:
            query.meter.close()
            self._unexamined.discard(query)
            self._suspects.discard(query)
            key = _key(query, query.definition.fingerprint())
            if self._by_definition.get(key) is query:
                del self._by_definition[key]
            self._leave_flow(query)
            if router := self._router_unless_sharing(query):
                router.remove(query)
            for selector in self._selectors.pop(query):
                self._class_sizes[selector.equivalence] -= 1
                if self._class_sizes[selector.equivalence] == 0:
                    del self._class_sizes[selector.equivalence]

    def _leave_flow(self, query: Query) -> None:
        if flow := self._flows.flow_of.get(query):
            self._examine(flow)
            self._router = None
        self._flows.remove(query)

    def _router_unless_sharing(self, query: Query) -> Router[Unit] | None:
        """The router to update for one query, or None if its class may need a different scan."""
        least = min(limits.LEAST_TO_SHARE_BY_CONSTANT, limits.LEAST_TO_SHARE_BY_NAME)
        if any(self._class_sizes[each.equivalence] >= least for each in self._selectors[query]):
            self._router = None
        return self._router

    def set_budget(self, budget: Budget) -> None:
        for query in self._selectors:
            query.set_budget(budget)
        self._flows.set_budget(budget)
        while self._scans:
            self._disband(self._scans.popitem()[1])
        self._router = None

    def suspend(self, name: str, reason: str) -> list[ChangeBlock]:
        """Suspend a query as over budget, between two slices. Return the blocks that say so."""
        query = self[name]
        if query.reason is not None:
            return []
        if scan := self._scan_of.get(query):
            self._break_up(scan)
        self._leave_flow(query)
        query.suspend(reason, Suspension(self._graph.store.seq, is_over_budget=True))
        self._suspects.add(query)
        return query.take_blocks()

    def suspend_all(self, reason: str, through: int) -> None:
        """Suspend every query, because the changes of the steps after `through` are lost."""
        for query in self._selectors:
            self._flows.remove(query)
            earlier = query.suspension or Suspension(through, is_over_budget=False)
            suspension = earlier._replace(through=min(earlier.through, through))
            query.suspend(query.reason or reason, suspension)
        self._suspects.update(self._selectors)
        self._router = None

    def _wanted_scans(self) -> Iterator[tuple[Key, dict[Query, Selector]]]:
        """Put each query in its largest class, and yield the classes large enough for a scan."""
        running = [query for query, some in self._selectors.items() if some and not query.reason]
        sizes = Counter(
            _key(query, each.equivalence) for query in running for each in self._selectors[query]
        )
        groups: dict[Key, dict[Query, Selector]] = defaultdict(dict)
        for query in running:
            best = max(self._selectors[query], key=lambda it: sizes[_key(query, it.equivalence)])
            groups[_key(query, best.equivalence)][query] = best
        for key, members in groups.items():
            by_name = next(iter(members.values())).is_name
            if len(members) >= (
                limits.LEAST_TO_SHARE_BY_NAME if by_name else limits.LEAST_TO_SHARE_BY_CONSTANT
            ):
                yield key, members

    def regroup(self) -> Router[Unit]:
        """Form any scans that are due, and return the router. Call it before a slice is applied."""
        self._slices_to_wait -= 1
        if self._flows.regroup():
            self._suspects.update(self._flows.flow_of)  # Each was examined as it joined.
            self._router = None
        if self._router is None or self._slices_to_wait == 0:
            self._form_scans(may_lag=self._slices_to_wait != 0)
            shared = self._scan_of | self._flows.flow_of
            alone = [query for query in self._selectors if query not in shared]
            self._router = Router([*alone, *dict.fromkeys(shared.values())], self._graph)
        return self._router

    def _form_scans(self, *, may_lag: bool) -> None:
        """Make the scans match the standing queries.

        Forming a scan costs about as much as one slice with all its members alone. So with
        `may_lag`, a scan that is only a few members out of date is kept for some more slices.
        """
        wanted = dict(self._wanted_scans())
        for key, scan in list(self._scans.items()):
            members = wanted.get(key, {}).keys()
            if not (drift := members ^ scan.members):
                continue
            has_left = any(each in self._selectors and each not in members for each in drift)
            wait = len(members) // len(drift) if may_lag and not has_left else 0
            if wait < _LEAST_WAIT:
                self._disband(self._scans.pop(key))
            elif not 0 < self._slices_to_wait < wait:
                self._slices_to_wait = wait
        for key, group in wanted.items():
            if key not in self._scans:
                self._scans[key] = scan = SharedScan(group)
                self._scan_of |= dict.fromkeys(group, scan)

    def _disband(self, scan: SharedScan) -> None:
        self._examine(scan)
        self._unexamined.discard(scan)
        for member in scan.members:
            del self._scan_of[member]
        scan.disband()

    def advance(self, units: list[Unit], start: int, wanted: int) -> list[ChangeBlock]:
        """Have these units walk the log from a stamp to its end, and return their changes."""
        touched, blocks = self._graph.store.touched, []
        self._unexamined.update(units)
        if self.tracer is not None:
            for unit in units:
                members = [unit] if isinstance(unit, Query) else unit.members
                self.tracer([name for member in members for name in member.names])
                unit.advance(start, wanted, touched)
            self.tracer([])
        elif self._workers.is_free and len(units) > 1:
            self._advance_together(units, start, wanted, touched)
        else:
            for unit in units:
                unit.advance(start, wanted, touched)
        for unit in units:
            if isinstance(unit, SharedScan) and unit.is_broken:
                blocks += self.advance(self._break_up(unit), start, wanted)
            elif isinstance(unit, SharedFlow):
                blocks += self._after_flow(unit, start, wanted)
            else:
                blocks += unit.take_blocks()
        return blocks

    def _after_flow(self, flow: SharedFlow, start: int, wanted: int) -> list[ChangeBlock]:
        if flow.is_broken:
            self._examine(flow)
            members, self._router = self._flows.break_up(flow, start), None
            self._unexamined.update(members)
            blocks = [block for each in members if each.reason for block in each.take_blocks()]
            return blocks + self.advance(
                [each for each in members if not each.reason], start, wanted
            )
        self._unexamined.update(flow.ran)
        blocks = flow.take_blocks()
        for member in flow.ran:
            if member.reason:
                self._leave_flow(member)
        return blocks

    def _advance_together(self, units: list[Unit], start: int, wanted: int, touched: int) -> None:
        """Run units on several threads, if their times for the last slice say that this pays."""
        units = sorted(units, key=lambda unit: -unit.meter.latest_seconds)
        rest = sum(unit.meter.latest_seconds for unit in units)
        # A unit that would hold up the rest goes first and alone, so its matcher gets the threads.
        while units and (
            rest < limits.SECONDS_TO_SHARE
            or units[0].meter.latest_seconds * self._workers.size > 1.5 * rest
        ):
            rest -= units[0].meter.latest_seconds
            units.pop(0).advance(start, wanted, touched)
        self._workers.run([partial(unit.advance, start, wanted, touched) for unit in units])

    def _break_up(self, scan: SharedScan) -> list[Unit]:
        """Disband a scan and return its members. The next `regroup` may form it again."""
        self._scans = {key: other for key, other in self._scans.items() if other is not scan}
        self._disband(scan)
        self._router = None
        return [member for member in scan.members if member.names]


class PendingChanges:
    """Charges the changes that one call has gathered, but not yet returned, to their queries."""

    def __init__(self, queries: Scheduler, graph: Graph) -> None:
        self._queries, self._graph = queries, graph
        self.after_seq = graph.store.seq  # The call's first step is the one after this.
        self._sizes: dict[Query, int] = {}
        self._shares: dict[Query, Share] = {}
        self._spare_bytes = 0

    def add(self, blocks: list[ChangeBlock], start: int) -> list[ChangeBlock]:
        """Charge the blocks of the slice since `start`. Return the blocks of any suspensions."""
        if blocks and (stop := self._graph.stamp) - start > _FEW_CHANGES:
            self._spare_bytes += room_for_expiry(self._graph.store, start, stop)
        suspensions = []
        for block in blocks:
            query = self._queries[block.query]
            if block.query == query.names[0] and (reason := self._hold(query, len(block.text))):
                suspensions += self._queries.suspend(block.query, reason)
        return suspensions

    def _hold(self, query: Query, size: int) -> str | None:
        """Charge `size` more bytes to a query. Return why it must be suspended, if it must."""
        self._sizes[query] = self._sizes.get(query, 0) + size
        needed, budget = max(0, self._sizes[query] - self._spare_bytes), query.budget
        if budget.memory is not None and needed > budget.memory:
            return budget.out_of_memory
        if (pool := query.meter.pool) is not None:
            try:
                self._shares.setdefault(query, pool.share()).resize(needed)
            except PoolError as error:
                return str(error)
        return None

    def close(self) -> None:
        for share in self._shares.values():
            share.close()
