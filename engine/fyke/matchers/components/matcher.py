"""Strongly connected components behind the matcher interface."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fyke.language import Plan
from fyke.language.procedures import StrongComponents
from fyke.matchers.base import Context
from fyke.matchers.components.state import Components
from fyke.matchers.components.tarjan import Tarjan
from fyke.matchers.components.updates import (
    Planting,
    advance_components,
    find_components,
    plant_all,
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
        self._splits, self._is_planted = Tarjan(), False
        state.detours.space.tests = state.detours.patience = 1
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
            self._state.outbox.gained.free()

    def _index(self, matches: Matches) -> Job:
        """Plant the first build's trees. Later trees plant themselves, so only labels are due."""
        state, store = self._state, self._store
        if self._is_planted:
            return find_cycles(state.detours, state.waste, state.view, store, matches)
        self._is_planted = True
        return until_done(plant_all, Planting(), state, store, matches)

    def listing(self) -> PairListing:
        shown = self._state.shown.array()
        nodes = np.flatnonzero(shown)
        return PairListing(nodes << 32 | shown[nodes])

    def root_of(self, node: int) -> int:
        """The node that names the component in this node's row, or zero if it has none."""
        return self._state.shown[node] if node < len(self._state.shown) else 0

    def members(self, root: int) -> Iterator[int]:
        node = root
        for _ in range(self._state.members[root].size):
            yield node
            node = self._state.members[node].next

    def explain(self) -> dict[str, Any]:
        if self._progress.recomputes:
            return {"algorithm": "Tarjan", "index": "recompute"}
        return {"algorithm": "IncSCC", "index": "trees"}

    def memory_bytes(self) -> int:
        return self._state.memory_bytes() + self._splits.memory_bytes()
