"""The matcher for path queries: it chooses the side to search from, and runs the rebuilds."""

import math
from typing import Any

from fyke.errors import QueryLimitError
from fyke.language import Plan
from fyke.language.syntax import Aspect, Read, reads
from fyke.matchers.base import Context, Listing
from fyke.matchers.detours import find_cycles
from fyke.matchers.pairs import PairListing
from fyke.matchers.paths import rebuilding
from fyke.matchers.paths.repair import Paths
from fyke.matchers.paths.route import ANY, DIFFERENT, SAME, SOURCE, TARGET, fill_route
from fyke.matchers.paths.sweeps import Ends, Search, search_once
from fyke.matchers.paths.updates import advance_paths
from fyke.matchers.stepwise import Fallback, Job, StepwiseMatcher, until_done
from fyke.native import Vec
from fyke.native.machine import INT_MAX
from fyke.store.model import Store
from fyke.views.matches import Matches
from fyke.views.view import View

# The side is chosen anew once the ratio of the two ends has grown by this factor. The gap keeps a
# query whose ends are about even from switching back and forth.
IMBALANCE = 4
LEAST_FOLDED = 4096  # Fewer toggled pairs take too little memory to be worth merging.
MOST_LEVEL = 1 << 30  # Levels have 32 bits and only rise. Past this, the marks are rebuilt.
# One edge near an origin can support every mark, so repairs often fail and must be abandoned early.
FALLBACK = Fallback(most_changed=0.01, most_spent=0.15)


class _Search:
    """A listing that finds its rows as they are read."""

    def __init__(self, paths: Paths, store: Store) -> None:
        self._paths, self._store, self._search = paths, store, Search()

    def read(self, stamp: int, matches: Matches) -> bool:
        route = self._paths.route
        route.view.look_at(stamp)
        return search_once(self._search, self._paths.rules, route, self._store, matches)


class PathMatcher(StepwiseMatcher):
    def __init__(self, plan: Plan, context: Context) -> None:
        # The limit is for a path expression's pairs. A rewrite must not bring a range under it.
        has_limit = not plan.is_range and plan.unread_end is None
        most_marks = context.most_marks if has_limit else INT_MAX
        self._paths = paths = Paths(most_marks=most_marks, most_level=MOST_LEVEL)
        paths.rules.has_one_origin = plan.unread_end is not None
        self._once, (edge,) = context.once and plan.unread_end is None, plan.edges
        self._ends = ends = plan.nodes[edge.src], plan.nodes[edge.dst]
        returned = reads(*plan.columns.values())
        fill_route(paths.route, ends, edge.walk, returned, context.vocabulary)
        distinct = DIFFERENT if plan.semantics == "isomorphism" else ANY
        paths.rules.ends = SAME if edge.src == edge.dst else distinct
        ids = Aspect.ITSELF, Aspect.ID, Aspect.NUMBER
        paths.rules.reads_nodes = any(read.aspect not in ids or read.captured for read in returned)
        columns = {column.variable for column in plan.columns.values() if isinstance(column, Read)}
        paths.buffer.may_cancel = paths.rules.reads_nodes or len(columns) < len(plan.nodes)
        super().__init__(plan, context, paths.route.view, paths.progress, FALLBACK)

    @property
    def view(self) -> View:
        return self._view

    def next_change(self) -> int:
        return super().next_change() - self._paths.is_adding_key

    def _advance(self, stop: int, matches: Matches) -> int:
        if len(self._paths.toggled) > max(len(self._paths.pairs), LEAST_FOLDED):
            self._fold()
        return advance_paths(self._paths, self._store, stop, matches)

    def _fold(self) -> None:
        """Merge the toggled pairs into `pairs`."""
        paths, result = self._paths, Vec[int]()
        if paths.toggled:
            paths.toggled.array().sort()
            rebuilding.apply_toggles(paths, result)
            paths.pairs.assign(result.array())
            paths.toggled.free()

    def _first_build(self, matches: Matches) -> Job:
        return iter(()) if self._once else super()._first_build(matches)

    def _recompute(self, matches: Matches, *, reporting: bool) -> Job:
        paths, ends = self._paths, Ends()
        self._fold()
        rebuilding.drop_marks(paths)
        yield from until_done(rebuilding.scan_ends, ends, paths, self._store, matches)
        for side in self._sides(ends):
            rebuild = rebuilding.Rebuild(side=side)
            yield from until_done(
                rebuilding.sweep_origins, rebuild, ends, paths, self._store, matches
            )
            if rebuild.reach <= paths.most_marks:
                break
        else:
            raise self._too_large()
        counts = len(ends.sources), len(ends.targets)
        paths.side, paths.reach = side, rebuild.reach
        paths.origins, paths.goals = counts[side], counts[1 - side]
        paths.most_imbalance = IMBALANCE * max(1, (paths.origins + 1) / (paths.goals + 1))
        if paths.rules.has_one_origin:
            paths.most_imbalance = math.inf
        rebuild.pairs.array().sort()
        if reporting:
            rebuilding.report_difference(paths, self._store, rebuild.pairs)
        paths.pairs.assign(rebuild.pairs.array())

    def _sides(self, ends: Ends) -> list[int]:
        """Return the sides to try: first the one that has fewer nodes, or else more tests."""
        if self._plan.unread_end is not None:
            return [SOURCE if self._plan.unread_end == self._plan.edges[0].src else TARGET]
        counts = len(ends.sources), len(ends.targets)
        sizes = [
            (count, -len(end.conditions), -len(end.labels))
            for count, end in zip(counts, self._ends, strict=True)
        ]
        if sizes[SOURCE] == sizes[TARGET]:
            return [SOURCE]
        return sorted([SOURCE, TARGET], key=sizes.__getitem__)

    def _too_large(self) -> QueryLimitError:
        cycles = self._paths.rules.ends == SAME
        return QueryLimitError(
            f"the path needs more than {self._paths.most_marks:,} marks, one for each start, node "
            "and state that it reaches; narrow one of its ends with a label or a condition"
            + (", or find cycles with CALL scc()" if cycles else "")
        )

    def _index(self, matches: Matches) -> Job:
        """Build the marks, or reduce their waste by a topological order or by detours."""
        paths, route, store, ends = self._paths, self._paths.route, self._store, Ends()
        if paths.indexed and not paths.wants_order:
            yield from find_cycles(route.detours, paths.waste, route.view, store, matches)
            return
        yield from until_done(rebuilding.scan_ends, ends, paths, store, matches)
        origins = ends.targets if paths.side else ends.sources
        if not paths.indexed:
            yield from until_done(
                rebuilding.mark_origins, rebuilding.Marking(), origins, paths, store, matches
            )
            paths.indexed = True
        if paths.wants_order:
            records = paths.marks.records.array()
            records["level"] = records["support"] = paths.marks.highest = paths.waste.unordered = 0
            yield from until_done(
                rebuilding.order_marks, rebuilding.Ordering(), origins, paths, store, matches
            )

    def listing(self) -> Listing:
        if self._once:
            return _Search(self._paths, self._store)
        self._fold()
        return PairListing(self._paths.pairs.array())

    def explain(self) -> dict[str, Any]:
        recomputes = self._progress.recomputes
        return {
            "algorithm": "breadth-first search" if recomputes else "IncRPQ",
            "index": "recompute" if recomputes else "marks",
            "states": self._paths.route.states,
        }

    def memory_bytes(self) -> int:
        return self._paths.memory_bytes()
