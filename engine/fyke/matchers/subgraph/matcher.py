"""The matcher for fixed patterns, which chooses an index and a number of threads."""

from functools import partial
from typing import Any

from fyke import limits
from fyke.expressions.failures import Failure, latest
from fyke.language import Plan
from fyke.matchers.base import Context, Listing, Matcher
from fyke.matchers.subgraph.choosing import Chooser, Runner
from fyke.matchers.subgraph.parallel_search import ParallelSearch
from fyke.matchers.subgraph.planned.runner import PlannedRunner
from fyke.matchers.subgraph.recomputing import RecomputingMatcher
from fyke.matchers.subgraph.symbi.pattern import dag_order
from fyke.matchers.subgraph.symbi.runner import SymbiRunner
from fyke.views.matches import IGNORE, Matches
from fyke.views.view import View


def subgraph_matcher(plan: Plan, context: Context) -> Matcher:
    recomputes = plan.definition.index == "recompute"
    return (RecomputingMatcher if recomputes else SubgraphMatcher)(plan, context)


def _runner_for(plan: Plan, context: Context, keeps_dcs: bool) -> Runner:
    return SymbiRunner(plan, context) if keeps_dcs else PlannedRunner(plan, context)


class SubgraphMatcher:
    def __init__(self, plan: Plan, context: Context) -> None:
        self._plan, self._context, self._pool = plan, context, context.runtime.workers
        self._make = partial(_runner_for, plan, context)
        # SymBi makes no look-ups, and keeps all edges distinct and not just those of each group.
        is_fused = len({edge.group for edge in plan.edges}) > 1
        index = "none" if is_fused or plan.demanded else plan.definition.index
        # With no index, each further connected part costs a scan of every node. A single listing
        # has no time to try both plans. Both cases take the index, whose worst case is better.
        is_settled = index != "auto" or context.once or len(dag_order(plan)) > 1
        self._runner = self._make(index != "none" and is_settled)
        self._chooser = None if is_settled else Chooser(self._make, context, self._runner)
        self._parallel: ParallelSearch | None = None
        self._active: Runner | ParallelSearch = self._runner
        self._spent_before = self._earlier_failures = 0
        self._earlier_failure: Failure | None = None
        self.change_mask = self._runner.view.change_mask

    @property
    def view(self) -> View:
        return self._runner.view

    def build(self, stamp: int, matches: Matches) -> bool:
        return self._runner.build(stamp, matches)

    def start(self, stamp: int) -> None:
        was_shared = self._active is self._parallel
        runner = self._active = self._runner
        if self._pool.size > 1 and isinstance(runner, PlannedRunner) and not self._plan.demanded:
            lately, self._spent_before = runner.spent - self._spent_before, runner.spent
            if self._pool.is_free and lately >= limits.WORK_TO_SHARE:
                width = len(self._plan.match)
                self._parallel = self._parallel or ParallelSearch(runner, self._pool, width)
                self._active = self._parallel
                for fork in () if was_shared else self._parallel.forks:  # Forks missed changes.
                    fork.view.filtered.turn_off()
        self._active.start(stamp)

    def advance(self, stop: int, matches: Matches) -> bool:
        done, chooser = self._active.advance(stop, matches), self._chooser
        if not done or chooser is None:
            return done
        if self._runner.spent >= chooser.next_review and matches.wanted != IGNORE:
            chooser.review(self._runner.begun_at, stop, matches.wanted)
            if chooser.runner is not self._runner:
                self._replace_runner(chooser.runner)
        return True

    def _replace_runner(self, runner: Runner) -> None:
        self._earlier_failures = self.failures() - runner.failures
        self._earlier_failure = self.last_failure()
        self._runner, self._parallel, self._active = runner, None, runner

    def forget(self) -> None:
        """Drop all state derived from the graph, so that the matcher can skip changes safely."""
        if self._chooser is not None:
            self._chooser.close()
        if self._runner.keeps_dcs:
            self._replace_runner(self._make(False))
        self._active = self._runner
        self._runner.view.caches_predicates = False
        self._runner.view.predicates.words.free()
        self._runner.view.filtered.turn_off()
        if self._chooser is not None:
            self._chooser = Chooser(self._make, self._context, self._runner)

    def _runners(self) -> list[Runner]:
        return [self._runner, *(self._parallel.forks if self._parallel else ())]

    def failures(self) -> int:
        return self._earlier_failures + sum(runner.failures for runner in self._runners())

    def last_failure(self) -> Failure | None:
        return latest(*(runner.last_failure() for runner in self._runners()), self._earlier_failure)

    def next_change(self) -> int:
        return self._active.current_stamp + 1

    def listing(self) -> Listing:
        return self._runner.listing()

    def explain(self) -> dict[str, Any]:
        if isinstance(self._runner, PlannedRunner):
            late = [guard.place.text for guard in self._runner.late_guards]
            return {"algorithm": "planned search", "index": "none"} | (
                {"tested_last": late} if late else {}
            )
        nodes = self._plan.nodes
        return {
            "algorithm": "SymBi",
            "index": "dcs",
            "dag": [[nodes[vertex].name for vertex in part] for part in dag_order(self._plan)],
        }

    def memory_bytes(self) -> int:
        return sum(runner.memory_bytes() for runner in self._runners())
