"""The standing queries: which names share one, which form scans, and whom a slice concerns.

A unit is what walks the log: a query, or a scan in the place of its members.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

from fyke import limits
from fyke.definition import Definition
from fyke.errors import QuerySuspendedError, UnknownQueryError
from fyke.language.plan.equivalence import Selector, selectors
from fyke.problems import Problem
from fyke.rows import ChangeBlock
from fyke.runtime.diagnosis import Probe
from fyke.runtime.metering import Budget, room_for_expiry
from fyke.runtime.pool import Pool, PoolError, Share
from fyke.runtime.query import Figures, Query, QueryInfo, Suspension
from fyke.runtime.routing import Router
from fyke.runtime.shared_scan import SharedScan
from fyke.runtime.workers import WorkerPool
from fyke.store import Graph
from fyke.views.lateness import pool_latest_time

Unit: TypeAlias = Query | SharedScan

# What queries have in common, with their pool, so that a full pool suspends no query outside it.
Key: TypeAlias = tuple[str, Pool | None]

_LEAST_WAIT = 8  # Slices.
_FEW_CHANGES = 64  # The extra memory allowed for so few expiries is not worth working out.


def _key(query: Query, text: str) -> Key:
    return text, query.meter.pool


class Scheduler:
    def __init__(self, graph: Graph, workers: WorkerPool) -> None:
        self._graph, self._workers = graph, workers
        self._queries: dict[str, Query] = {}
        self._offsets: dict[str, Figures] = {}  # What a name's figures have, and its query's lack.
        self._by_definition: dict[Key, Query] = {}
        self._selectors: dict[Query, list[Selector]] = {}
        self._scans: dict[Key, SharedScan] = {}  # By what their members have in common.
        self._probes: dict[SharedScan, Probe] = {}
        self._scan_of: dict[Query, SharedScan] = {}
        self._unexamined: set[Unit] = set()  # Those with work since their last examination.
        self._troubled: set[Query] = set()  # All that have a problem are among these two.
        self._too_old = 0  # The edges that the retention had turned away at the last look.
        self._uses = b""  # Those of the graph's names, at the last look.
        self._class_sizes = Counter[str]()  # How many queries could join each scan.
        self._slices_to_wait = 0  # Until the scans that lag behind are formed anew.
        self._router: Router[Unit] | None = None  # None until it is made for the present queries.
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
        return self[name].figures().plus(self._offsets[name])

    def describe(self, name: str) -> QueryInfo:
        return self._examined(name).describe(name, self.figures(name))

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
        """Those of each query that has any. Only queries that have had work are looked into."""
        # An edge that the retention turns away is late for a window, though it reaches no query.
        if (too_old := int(self._graph.store.too_old_by_type.array().sum())) != self._too_old:
            self._too_old = too_old
            self._unexamined.update(self._selectors, self._probes)
        # A property's first value concerns each query that tests it, whatever element has it.
        if (uses := self._graph.all_uses()) != self._uses:
            self._uses = uses
            self._troubled.update(self._selectors)
        while self._unexamined:
            self._examine(self._unexamined.pop())
        self._troubled = {query for query in self._troubled if query.names and query.problems(None)}
        names = sorted(name for query in self._troubled for name in query.names)
        return {name: own for name in names if (own := self[name].problems(name))}

    def _examined(self, name: str) -> Query:
        query = self[name]
        self._examine(self._scan_of.get(query, query))
        return query

    def _examine(self, unit: Unit) -> None:
        if isinstance(unit, SharedScan):
            if self._probes[unit].run(unit):
                self._troubled.update(unit.members)
        else:
            unit.examine()
            if unit.problems(None):
                self._troubled.add(unit)

    def running(self, definition: Definition, pool: Pool | None = None) -> Query | None:
        """A query with this very definition, which another name can share."""
        query = self._by_definition.get((definition.fingerprint(), pool))
        return query if query is not None and query.reason is None else None

    def put(self, name: str, query: Query, figures: Figures) -> None:
        """Name a query that has caught up, or its twin. The name's figures go on from these."""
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
            if router := self._router_unless_sharing(query):
                router.add(query)

    def remove(self, name: str) -> None:
        self._release(name)
        del self._queries[name], self._offsets[name]

    def _release(self, name: str) -> None:
        query = self[name]
        query.names.remove(name)
        if not query.names:
            query.meter.close()
            self._unexamined.discard(query)
            self._troubled.discard(query)
            key = _key(query, query.definition.fingerprint())
            if self._by_definition.get(key) is query:
                del self._by_definition[key]
            if router := self._router_unless_sharing(query):
                router.remove(query)
            for selector in self._selectors.pop(query):
                self._class_sizes[selector.equivalence] -= 1
                if self._class_sizes[selector.equivalence] == 0:
                    del self._class_sizes[selector.equivalence]

    def _router_unless_sharing(self, query: Query) -> Router[Unit] | None:
        """All queries are regrouped only for one that has enough kin for a scan."""
        least = min(limits.LEAST_TO_SHARE_BY_CONSTANT, limits.LEAST_TO_SHARE_BY_NAME)
        if any(
            self._class_sizes[selector.equivalence] >= least for selector in self._selectors[query]
        ):
            self._router = None
        return self._router

    def set_budget(self, budget: Budget) -> None:
        for query in self._selectors:
            query.set_budget(budget)
        while self._scans:
            self._disband(self._scans.popitem()[1])
        self._router = None

    def suspend(self, name: str, reason: str) -> list[ChangeBlock]:
        """Suspend a query for its budget, between two slices. Return the blocks that say so."""
        query = self[name]
        if query.reason is not None:
            return []
        for scan in [each for each in self._scans.values() if query in each.members]:
            self._break_up(scan)
        query.suspend(reason, Suspension(self._graph.store.seq, is_over_budget=True))
        self._troubled.add(query)
        return query.take_blocks()

    def suspend_all(self, reason: str, through: int) -> None:
        """Suspend every query, because the changes of the steps after `through` are lost."""
        for query in self._selectors:
            earlier = query.suspension or Suspension(through, is_over_budget=False)
            suspension = earlier._replace(through=min(earlier.through, through))
            query.suspend(query.reason or reason, suspension)
        self._troubled.update(self._selectors)
        self._router = None

    def _wanted_scans(self) -> Iterator[tuple[Key, dict[Query, Selector]]]:
        """Each query joins the largest scan that it could, if that is large enough to pay."""
        running = {query: own for query, own in self._selectors.items() if query.reason is None}
        sizes = Counter(
            _key(query, each.equivalence) for query, own in running.items() for each in own
        )
        groups: dict[Key, dict[Query, Selector]] = defaultdict(dict)
        for query, own in running.items():
            if own:
                selector = max(own, key=lambda each: sizes[_key(query, each.equivalence)])
                groups[_key(query, selector.equivalence)][query] = selector
        for key, members in groups.items():
            by_name = next(iter(members.values())).is_name
            if len(members) >= (
                limits.LEAST_TO_SHARE_BY_NAME if by_name else limits.LEAST_TO_SHARE_BY_CONSTANT
            ):
                yield key, members

    def regroup(self) -> Router[Unit]:
        """Call this between steps, before the store moves on."""
        self._slices_to_wait -= 1
        if self._router is None or self._slices_to_wait == 0:
            self._form_scans(may_lag=self._slices_to_wait != 0)
            scans = list(self._scans.values())
            members = {member for scan in scans for member in scan.members}
            alone = [query for query in self._selectors if query not in members]
            self._router = Router([*alone, *scans], self._graph)
        return self._router

    def _form_scans(self, *, may_lag: bool) -> None:
        """Forming one costs about a slice of all its members alone, so a few newcomers wait."""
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
        for key, own in wanted.items():
            if key not in self._scans:
                self._scans[key] = scan = SharedScan(own)
                self._probes[scan] = Probe([member.diagnosis for member in scan.members])
                self._scan_of |= dict.fromkeys(own, scan)
                pool_latest_time([scan.lateness, *(member.lateness for member in own)])

    def _disband(self, scan: SharedScan) -> None:
        self._examine(scan)
        del self._probes[scan]
        self._unexamined.discard(scan)
        pool_latest_time([scan.lateness, *(member.lateness for member in scan.members)])
        for member in scan.members:
            del self._scan_of[member]
        scan.disband()

    def advance(self, units: list[Unit], start: int, wanted: int) -> list[ChangeBlock]:
        """Have these units walk the log from a stamp to its end, and return their changes."""
        touched, blocks = self._graph.store.touched, []
        self._unexamined.update(units)
        if self.tracer is not None:
            for unit in units:
                members = unit.members if isinstance(unit, SharedScan) else [unit]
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
            else:
                blocks += unit.take_blocks()
        return blocks

    def _advance_together(self, units: list[Unit], start: int, wanted: int, touched: int) -> None:
        """The last slice's times tell whether threads pay, and which unit would hold them up."""
        units = sorted(units, key=lambda unit: -unit.meter.latest_seconds)
        rest = sum(unit.meter.latest_seconds for unit in units)
        # Such a unit goes first and alone, so that its own matcher can use the threads.
        while units and (
            rest < limits.SECONDS_TO_SHARE
            or units[0].meter.latest_seconds * self._workers.size > 1.5 * rest
        ):
            rest -= units[0].meter.latest_seconds
            units.pop(0).advance(start, wanted, touched)
        self._workers.run([partial(unit.advance, start, wanted, touched) for unit in units])

    def _break_up(self, scan: SharedScan) -> list[Unit]:
        """Its members take this slice alone. Those that come through it are a scan again."""
        self._scans = {key: own for key, own in self._scans.items() if own is not scan}
        self._disband(scan)
        self._router = None
        return [member for member in scan.members if member.names]


class PendingChanges:
    """Counts the changes that one call has gathered, but not returned, as its queries' memory."""

    def __init__(self, queries: Scheduler, graph: Graph) -> None:
        self._queries, self._graph = queries, graph
        self.after_seq = graph.store.seq  # The changes are those of the steps after this one.
        self._sizes: dict[Query, int] = {}
        self._shares: dict[Query, Share] = {}
        self._spare_bytes = 0

    def add(self, blocks: list[ChangeBlock], start: int) -> list[ChangeBlock]:
        """Count the changes since a stamp. Return the blocks of the queries that this suspends."""
        if blocks and (stop := self._graph.stamp) - start > _FEW_CHANGES:
            self._spare_bytes += room_for_expiry(self._graph.store, start, stop)
        suspensions = []
        for block in blocks:
            query = self._queries[block.query]
            if block.query == query.names[0] and (reason := self._hold(query, len(block.text))):
                suspensions += self._queries.suspend(block.query, reason)
        return suspensions

    def _hold(self, query: Query, size: int) -> str | None:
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
