"""The matcher for all simulations: it runs the joins, builds the index, and sets the budgets."""

import weakref
from functools import partial
from typing import Any

import numpy as np

from fyke.analysis.roles import Need, Roles, minimise, roles_of
from fyke.expressions.failures import Failure, last_failure
from fyke.language import Plan
from fyke.language.paths import Hop, text_of
from fyke.language.plan.matcher_plan import diameter
from fyke.matchers.base import Context, Evidence
from fyke.matchers.detours import find_cycles
from fyke.matchers.simulation import rebuilding, witnesses
from fyke.matchers.simulation.building import bounded_hop, fill_simulation, leads_to
from fyke.matchers.simulation.levels import Ordering, order_levels
from fyke.matchers.simulation.report import EDGES, PAIRS, SUBGRAPHS, Report
from fyke.matchers.simulation.strong import CentredSubgraphs, copy_subgraphs, subgraphs_with
from fyke.matchers.simulation.updates import SimulationQuery, advance_simulation, list_simulation
from fyke.matchers.stepwise import (
    DONE,
    LEAST_WORK,
    NEEDS_INDEX,
    NEEDS_RECOMPUTING,
    Job,
    run_slice,
    until_done,
)
from fyke.native.machine import INT_MAX
from fyke.store.model import Store
from fyke.views.matches import IGNORE, Matches

# A join fails only one link of a long chain, so after this many for each need the index takes over.
JOINS_PER_NEED = 12

# A step that changes more than this share of the edges is recomputed, since that is about where
# each index was measured to stop paying.
MOST_CHANGED = {"distances": 0.35, "landmarks": 0.06, "recompute": 0}
# A repair is abandoned past this share of the joins' work, plus a fixed amount for each change. A
# unit of its work takes longer than one of the joins', as it writes counters all over the graph.
SHARE_OF_JOINS = 0.1
LEAST_CHANGES = 1_000
MOST_LEVEL = 1 << 30  # Levels have 32 bits. Once they have risen this far, they are rebuilt.

_FASTER = "distances were faster than landmarks, and smaller, on every pattern that was measured"
_NO_RANGE = "the pattern has no range from 1, such as *1..3 or *, for landmarks to decide"


class _Listing:
    def __init__(self, query: SimulationQuery, report: Report, store: Store) -> None:
        self._query, self._store = query, store
        self._report = Report(kind=report.kind)
        self._report.columns.assign(report.columns.array())

    def read(self, stamp: int, matches: Matches) -> bool:
        self._query.sim.view.look_at(stamp)
        self._report.after = stamp
        return list_simulation(self._query, self._report, self._store, matches)


class SimulationMatcher:
    def __init__(self, plan: Plan, context: Context) -> None:
        store, vocabulary = context.store, context.vocabulary
        self._plan, self._store = plan, store
        self._roles = roles = minimise(roles_of(plan))
        asked = plan.definition.index
        self._suits_landmarks = any(bounded_hop(need.path) for need in roles.needs)
        is_usable = asked == "recompute" or (asked == "landmarks" and self._suits_landmarks)
        self._index = asked if is_usable else "distances"
        self._query, self._report = SimulationQuery(), Report()
        self._listings: weakref.WeakSet[_Listing] = weakref.WeakSet()
        self._job: Job | None = None
        self._join_work, self._joined_edges, self._known_edges = 0, 0, len(store.edges)
        self.rebuilds = 0
        self._may_rebuild = True

        is_strong, role = plan.semantics == "strong_simulation", roles.of_node
        kind = SUBGRAPHS if is_strong else EDGES if plan.definition.result_graph else PAIRS
        written = [Need(role[edge.src], edge.walk, role[edge.dst]) for edge in plan.edges]
        edges = [] if kind == PAIRS else list(dict.fromkeys(written))
        sim, landmarks = self._query.sim, self._index == "landmarks"
        fill_simulation(
            sim, roles, edges, vocabulary, with_landmarks=landmarks, with_balls=is_strong
        )
        self.change_mask = sim.view.change_mask
        self._report.kind = kind
        if kind == EDGES:
            columns = [len(roles.needs) + 2 * edges.index(edge) for edge in written]
        else:
            columns = [role[node] for node in plan.returned.values()]
        self._report.columns.assign(np.array(columns, np.int32))
        if is_strong:  # The radius is that of the pattern as written.
            self._query.subgraphs.finder.radius = diameter(plan)
        else:
            with_rows = {edge.role for edge in edges} if kind == EDGES else set(columns)
            self._query.roles_with_rows = sum(1 << role for role in with_rows)

    def build(self, stamp: int, matches: Matches) -> bool:
        query = self._query
        query.sim.view.look_at(stamp)
        query.stamp = query.step_end = self._report.before = self._report.after = stamp
        self._job = self._job or self._build(matches)
        if not run_slice(self._job):
            return False
        matches.wanted = IGNORE
        return advance_simulation(query, self._report, self._store, stamp, matches) == DONE

    def _build(self, matches: Matches) -> Job:
        yield from self._join(matches)
        if self._index != "recompute" and not self._query.indexed:
            yield from self._make_index(matches, refute=False)

    def _join(self, matches: Matches) -> Job:
        """JoinMatch: join each need, the roles that depend on no others first, until none fails."""
        query, needs, reached = self._query, self._roles.needs, leads_to(self._roles)
        sim, store, query.indexed = query.sim, self._store, False
        rebuilding.begin_joins(sim, store)
        yield from until_done(rebuilding.find_candidates, sim, store, matches)
        due = dict.fromkeys(range(len(needs)))
        for _ in range(JOINS_PER_NEED * len(needs)):
            if not due:
                break
            number = min(due, key=lambda number: len(reached[needs[number].role]))
            del due[number]
            while (
                failed := rebuilding.join_need(sim, store, number, matches)
            ) == rebuilding.UNFINISHED:
                yield
            if failed:
                shrunk = needs[number].role
                due |= {at: None for at, need in enumerate(needs) if need.target == shrunk}
        self._join_work, self._joined_edges = sim.work, len(store.edges)
        while due and not query.indexed:
            yield from self._make_index(matches, refute=True)
        query.joined = True

    def _make_index(self, matches: Matches, *, refute: bool) -> Job:
        """Build the index. If refuting overflows the levels, keep the refutations but no index."""
        query, landmarks = self._query, self._query.sim.landmarks
        if landmarks:
            degrees = self._store.degrees.array()
            hubs = np.argsort(-degrees, kind="stable")[: len(landmarks)]
            landmarks.assign(np.resize(hubs, len(landmarks)).astype(np.int32))
        sim, store = query.sim, self._store
        rebuilding.begin_index(sim, store)
        yield from until_done(rebuilding.spread_goals, sim, store, matches)
        for number in range(len(self._roles.needs)):
            yield from until_done(rebuilding.count_goals, sim, store, number, refute, matches)
            yield from until_done(rebuilding.spread_goals, sim, store, matches)
        rebuilding.finish_index(sim)
        if refute and sim.machine.has_unbounded:  # Goals are about to be lost one by one.
            yield from self._order(matches)
        most_level = sim.highest + MOST_LEVEL
        while not rebuilding.verify_pairs(sim, store, matches):
            yield
            if sim.highest > most_level:
                return
        query.indexed, query.indexed_nodes = True, len(sim.fits)
        query.most_level = most_level

    def _order(self, matches: Matches) -> Job:
        query = self._query
        query.sim.highest = query.waste.unordered = 0
        yield from until_done(order_levels, Ordering(), query.sim, self._store, matches)
        query.most_level = query.sim.highest + MOST_LEVEL

    def _improve(self, matches: Matches) -> Job:
        """Build the index, or reduce its waste by a topological order or by detours."""
        query, sim = self._query, self._query.sim
        if not query.indexed:
            yield from self._make_index(matches, refute=False)
        elif query.wants_order:
            yield from self._order(matches)
        else:
            yield from find_cycles(sim.detours, query.waste, sim.view, self._store, matches)

    def _recompute(self, matches: Matches) -> Job:
        """Run the joins. The index waits for a small step, since the next step may be large too."""
        yield from self._join(matches)
        self._set_budgets()

    def never_recompute(self) -> None:
        """Repair every step whatever it costs, to measure where repairing stops paying."""
        self._may_rebuild = False

    def start(self, stamp: int) -> None:
        if self._listings:  # Open listings keep the state that they began with.
            self._query = self._query.clone()
            self._listings.clear()
        self._query.stamp = stamp
        self._query.sim.view.look_at(stamp)
        self._set_budgets()

    def _set_budgets(self) -> None:
        query, share = self._query, MOST_CHANGED[self._index]
        # Use the size from before the current steps, which the store has already applied.
        edges, self._known_edges = self._known_edges, len(self._store.edges)
        growth = edges / self._joined_edges
        # Work measured on a far smaller graph says little, so assume that joins read most edges.
        joins = self._join_work * growth if growth < 4 else 4 * edges
        query.join_work = int(joins)
        query.most_changes = max(LEAST_CHANGES, int(share * edges)) if share else 0
        query.work_per_change = int(joins / max(1, query.most_changes))
        query.most_work = max(LEAST_WORK, int(SHARE_OF_JOINS * joins))
        query.most_ball_work = max(LEAST_WORK, int(SHARE_OF_JOINS * query.ball_work))
        if not self._may_rebuild:
            query.most_changes = query.most_work = query.most_ball_work = INT_MAX // 2

    def advance(self, stop: int, matches: Matches) -> bool:
        if not run_slice(self._job):
            return False
        query, sim = self._query, self._query.sim
        outcome = advance_simulation(query, self._report, self._store, stop, matches)
        if outcome == NEEDS_INDEX:
            sim.view.stamp = query.stamp
            self._job = self._improve(matches)
        elif outcome == NEEDS_RECOMPUTING:
            sim.view.stamp = query.step_end
            self.rebuilds += 1
            self._job = self._recompute(matches)
        return outcome == DONE

    def failures(self) -> int:
        return self._query.sim.view.program.values.failures

    def last_failure(self) -> Failure | None:
        return last_failure(self._query.sim.view.program, self._plan.definition)

    def next_change(self) -> int:
        return self._query.stamp + 1

    def listing(self) -> _Listing:
        listing = _Listing(self._query, self._report, self._store)
        self._listings.add(listing)
        return listing

    def witness_row(self, row: dict[str, Any], evidence: Evidence) -> bool:
        query, roles = self._query, self._roles.of_node
        if self._report.kind == SUBGRAPHS:
            subgraphs = partial(subgraphs_with, query.subgraphs, roles)
            return witnesses.find_subgraph(self._plan, subgraphs, row, evidence)
        held = query.sim.held.array() * query.whole
        holders = [np.flatnonzero(held >> role & 1) for role in roles]
        find = witnesses.find_edge if self._report.kind == EDGES else witnesses.find_pair
        return find(self._plan, holders, row, evidence)

    def centred_subgraphs(self) -> CentredSubgraphs:
        return copy_subgraphs(self._query.subgraphs, self._store, self._roles.of_node)

    def explain(self) -> dict[str, Any]:
        plan, roles, asked = self._plan, self._roles, self._plan.definition.index
        names: list[list[str]] = [[] for _ in roles.tests]
        for node, role in zip(plan.nodes, roles.of_node, strict=True):
            names[role].append(node.name)
        why_distances = _FASTER if self._suits_landmarks else _NO_RANGE
        radius = {"radius": self._query.subgraphs.finder.radius}
        return {
            "algorithm": "JoinMatch" if asked == "recompute" else _algorithm(plan, roles),
            "index": self._index,
            "index_reason": "it was asked for" if asked == self._index else why_distances,
            **(radius if self._report.kind == SUBGRAPHS else {}),
            "minimised": {
                "roles": names,
                "needs": [
                    f"({names[need.role][0]})-/ {text_of(need.path)} /->({names[need.target][0]})"
                    for need in roles.needs
                ],
            },
        }

    def memory_bytes(self) -> int:
        return self._query.memory_bytes() + self._report.memory_bytes()


def _algorithm(plan: Plan, roles: Roles) -> str:
    if plan.semantics == "strong_simulation":
        return "Match+"
    return "IncMatch" if all(isinstance(need.path, Hop) for need in roles.needs) else "IncBMatch"
