"""The matcher for `scc`, and its witnesses."""

from typing import Any

import numpy as np

from fyke.language import Plan
from fyke.language.paths import Repeat
from fyke.language.procedures import StrongComponents
from fyke.matchers.base import Context, Evidence
from fyke.matchers.components.state import Components
from fyke.matchers.components.tarjan import Tarjan
from fyke.matchers.components.updates import (
    TreeBuild,
    advance_components,
    build_all_trees,
    find_components,
)
from fyke.matchers.detours import find_cycles
from fyke.matchers.pairs import PairListing
from fyke.matchers.stepwise import Fallback, Job, StepwiseMatcher, until_done
from fyke.views.building import fill_view
from fyke.views.matches import Matches

FALLBACK = Fallback(most_changed=0.08, most_spent=0.25)


class ComponentMatcher(StepwiseMatcher):
    def __init__(self, plan: Plan, context: Context) -> None:
        assert isinstance(plan.procedure, StrongComponents)
        self._state = state = Components(least_size=plan.procedure.min_size)
        self._splits, self._has_trees = Tarjan(), False
        state.detours.space.tests = state.detours.backoff = 1
        variables, lone = [*plan.nodes, *plan.edges], state.least_size == 1
        fill_view(state.view, variables, [], context.vocabulary, sees_lone_nodes=lone)
        super().__init__(plan, context, state.view, state.progress, FALLBACK)

    def _advance(self, stop: int, matches: Matches) -> int:
        return advance_components(self._state, self._splits, self._store, stop, matches)

    def _recompute(self, matches: Matches, *, reporting: bool) -> Job:
        yield from until_done(
            find_components, Tarjan(whole=True), self._state, self._store, matches
        )
        if not reporting:
            self._state.buffer.gained.free()

    def _index(self, matches: Matches) -> Job:
        """Build the first trees. Later trees are built on demand, so later calls label cycles."""
        state, store = self._state, self._store
        if self._has_trees:
            return find_cycles(state.detours, state.waste, state.view, store, matches)
        self._has_trees = True
        return until_done(build_all_trees, TreeBuild(), state, store, matches)

    def listing(self) -> PairListing:
        row_roots = self._state.row_roots.array()
        nodes = np.flatnonzero(row_roots)
        return PairListing(nodes << 32 | row_roots[nodes])

    def _root_of(self, node: int) -> int:
        """Return the root in this node's row, or zero if the node has no row."""
        return self._state.row_roots[node] if node < len(self._state.row_roots) else 0

    def witness_match(self, node: int, evidence: Evidence) -> None:
        """Add a cycle through the node and its root, and more until there are `min_size` nodes."""
        state, path = self._state, Repeat(self._plan.edges[0].walk, 1, None)
        root = member = self._root_of(node)
        evidence.add([node, root])
        enough = len(evidence.nodes) - len({node, root}) + state.least_size
        if node != root:
            evidence.walk(path, evidence.walk(path, node, [root]), [node])
        for _ in range(state.members[root].size):
            if len(evidence.nodes) >= enough or evidence.truncated:
                break
            if member not in evidence.nodes:
                evidence.walk(path, evidence.walk(path, root, [member]), [root])
            member = state.members[member].next

    def witness_row(self, row: dict[str, Any], evidence: Evidence) -> bool:
        node, root = evidence.node_named(row["node"]), evidence.node_named(row["component"])
        if is_row := root != 0 and self._root_of(node) == root:
            self.witness_match(node, evidence)
        return is_row

    def explain(self) -> dict[str, Any]:
        if self._progress.recomputes:
            return {"algorithm": "Tarjan", "index": "recompute"}
        return {"algorithm": "IncSCC", "index": "trees"}

    def memory_bytes(self) -> int:
        return self._state.memory_bytes() + self._splits.memory_bytes()
