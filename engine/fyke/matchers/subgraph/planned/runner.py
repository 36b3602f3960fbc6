"""Drive the planned search from Python: compile a pattern, and plan what its kernels ask for."""

import copy
import weakref
from collections.abc import Sequence
from typing import Self

from fyke import limits
from fyke.expressions.failures import Failure, last_failure
from fyke.language import Plan
from fyke.language.syntax import Aspect, Expression, Read, is_demand, reads
from fyke.matchers.base import Context
from fyke.matchers.subgraph import symmetry
from fyke.matchers.subgraph.guards import compile_guards, mask_of, names_read
from fyke.matchers.subgraph.planned.plan import Pattern
from fyke.matchers.subgraph.planned.planner import Planner
from fyke.matchers.subgraph.planned.seeds import VERTICES_PER_ROW, Incident, Seed, Seeds
from fyke.matchers.subgraph.planned.shape import Shape, mask, members, overlaps_of, statistics_of
from fyke.matchers.subgraph.planned.state import Goal
from fyke.matchers.subgraph.planned.walk import (
    Backlog,
    Walk,
    refresh_filter,
    search_changes,
    search_graph,
)
from fyke.views.building import fill_view
from fyke.views.candidate_filter import require_edges
from fyke.views.matches import COUNT, Matches
from fyke.views.view import View

LEAST_LINKS_TO_FILTER = 512  # A list that tests its far ends must follow every change of a node.
LEAST_LINKS_TO_DEFER = 512
LEAST_OPTIONS_TO_SWITCH = 16  # Below this, a detour cannot save enough to be worth its plan.

_MOST_LEVELS_AHEAD = 2000  # A larger pattern's other levels are planned when a search needs them.
_GROWTH_TO_REPLAN = 4
_LEAST_EDGES_TO_REPLAN = 1000


def _compile(plan: Plan, context: Context, late: Sequence[Expression]) -> tuple[Pattern, int]:
    """Return the pattern, and the set of its guards that test a join's demand."""
    pattern = Pattern(vertex_count=len(plan.nodes), place_count=len(plan.match))
    returned = reads(*plan.columns.values(), *plan.guards)
    compiler = fill_view(
        pattern.view, plan.match, returned, context.vocabulary, sees_lone_nodes=plan.has_bare_node
    )
    demands = [*filter(is_demand, plan.guards)]  # A plan has these or late guards, but not both.
    apart = compile_guards(pattern.guards, plan, compiler, late or demands)
    pattern.late_guards, pattern.time_key = apart if late else 0, context.vocabulary.symbol("ts")
    require_edges(pattern.filter, plan, context.vocabulary)
    pattern.has_distinct_nodes = plan.semantics == "isomorphism"
    pattern.weighs, pattern.is_unread = context.weighs, not names_read(plan.columns.values())
    whole = [read for read in plan.columns.values() if isinstance(read, Read)]
    names = {read.variable for read in whole if read.aspect is Aspect.ITSELF}
    pattern.returned_vertices = mask_of(plan.nodes, names)
    pattern.least_links_to_filter = LEAST_LINKS_TO_FILTER
    pattern.least_links_to_defer = LEAST_LINKS_TO_DEFER
    pattern.least_options_to_switch = LEAST_OPTIONS_TO_SWITCH
    return pattern, apart if demands else 0


def _list_seeds(seeds: Seeds, plan: Plan, pattern: Pattern, late: Sequence[Expression]) -> None:
    """List a pattern's seeds. Of those that a symmetry carries onto each other, one is searched."""
    edges, starts = plan.edges, symmetry.seeds_of(plan)
    for number, edge in enumerate(edges):
        seeds.of_edges.push(Seed(edge.src, edge.dst, 1))
        seeds.of_edges.push(Seed(edge.dst, edge.src, 1))
        seeds.loops |= (edge.src == edge.dst) << number
    for vertex in plan.demanded:
        seeds.demanded.push(vertex)
    fixed = names_read(guard for guard in plan.guards if guard not in late)
    fixed |= names_read(plan.columns.values() if pattern.weighs and not late else ())
    if plan.may_repeat_edges:  # A match then belongs to the first edge that uses the changed one.
        fixed = {variable.name for variable in plan.match}
    for number, images in zip(
        starts, symmetry.orbits(plan, [*starts.values()], fixed), strict=True
    ):
        seeds.of_edges[number].copies, seeds.of_edges[number].first_image = (
            len(images),
            len(pattern.images),
        )
        seeds.forward_leaders |= (bool(images) and number % 2 == 0) << number // 2
        seeds.backward_leaders |= (bool(images) and number % 2 == 1) << number // 2
        for place in (place for image in images[1:] for place in image):
            pattern.images.push(place)
    for first in range(0, len(plan.nodes), VERTICES_PER_ROW):
        for subset in range(1 << VERTICES_PER_ROW):
            starting = mask(at for at, edge in enumerate(edges) if subset << first >> edge.src & 1)
            ending = mask(at for at, edge in enumerate(edges) if subset << first >> edge.dst & 1)
            seeds.incident.push(Incident(starting, ending))


def _goal(plan: Plan, pattern: Pattern, *, is_counting: bool) -> Goal:
    read = set() if is_counting else names_read(plan.columns.values())
    vertices, edges = mask_of(plan.nodes, read), mask_of(plan.edges, read)
    if (is_counting or pattern.weighs) and not pattern.late_guards:
        return Goal(vertices, edges)
    # A symmetry may carry any edge to where it is read.
    return Goal(-1, -1 if edges and len(pattern.images) else edges)


def _shape_of(plan: Plan, pattern: Pattern, context: Context) -> Shape:
    refresh_filter(pattern, context.store)
    return Shape(plan, pattern, statistics_of(plan, pattern, context.store, context.vocabulary))


class Listing:
    def __init__(self, plan: Plan, pattern: Pattern, context: Context) -> None:
        self._plan, self._pattern, self._context = plan, pattern, context
        self._planner: Planner | None = None

    def read(self, stamp: int, matches: Matches) -> bool:
        self._pattern.view.look_at(stamp)
        planner = self._planner = self._planner or self._begin(matches.wanted == COUNT)
        while not search_graph(self._pattern, planner.search, self._context.store, matches):
            if not planner.plan_from(planner.search.entering):
                return False
        return True

    def _begin(self, is_counting: bool) -> Planner:
        planner = Planner(_shape_of(self._plan, self._pattern, self._context))
        goal, search = _goal(self._plan, self._pattern, is_counting=is_counting), planner.search
        search.entering = planner.root(goal, 0)
        search.is_counting, search.weight, search.copies = is_counting, 1, 1
        return planner


class PlannedRunner:
    keeps_dcs = False

    def __init__(self, plan: Plan, context: Context) -> None:
        self._plan, self._context, self.store = plan, context, context.store
        late = self.late_guards = [] if context.once else symmetry.symmetry_breakers(plan)
        self.pattern, self._demand_guards = _compile(plan, context, late)
        self.walk = Walk()
        _list_seeds(seeds := self.walk.seeds, plan, self.pattern, late)
        self.backlog, self.begun_at, self._portion = Backlog(), 0, 0
        self.backlog.unclaimed.add()
        self._unclaimed = self.backlog.unclaimed.array()
        self._listings: weakref.WeakSet[Listing] | None = None
        self._replan(_shape_of(plan, self.pattern, context), 0, 0)
        levels, leaders = 0, (seeds.forward_leaders, seeds.backward_leaders)
        goals = (
            (0,) if context.weighs else (0, 1)
        )  # A flow lists its matches, and never counts them.
        for way, edges in enumerate(leaders if not context.once else ()):
            for root in (2 * (2 * e + way) + n for e in members(edges % (1 << 64)) for n in goals):
                if levels < _MOST_LEVELS_AHEAD:
                    levels += self._planner.plan_from(seeds.roots[root])

    def _replan(self, shape: Shape, wasted: int, partial_matches: int) -> None:
        plan, self._shape, self._planner = self._plan, shape, Planner(shape)
        self._generation, self._edge_count = self.store.label_generation, len(self.store.edges)
        self.search = search = self._planner.search
        search.may_borrow, search.wasted, search.partial_matches = True, wasted, partial_matches
        goals = [_goal(plan, self.pattern, is_counting=counts) for counts in (False, True)]
        self.walk.seeds.roots.clear()
        for number, ends in enumerate(shape.ends):
            barred = shape.edge_overlaps[number] & ~shape.edge_rivals[number] & (1 << number) - 1
            for goal in goals * 2:
                goal, late = goal._replace(barred_edges=barred), self.pattern.late_guards
                root = self._planner.root(goal, ends, 1 << number, skips=late)
                self.walk.seeds.roots.push(root)
        for vertex in shape.vertices:
            barred = 0 if self.pattern.has_distinct_nodes else (1 << vertex) - 1
            for goal in goals:
                root = self._planner.root(goal._replace(barred_vertices=barred), 1 << vertex)
                self.walk.seeds.roots.push(root)
        if plan.demanded:
            self.walk.seeds.look_up_root = self._planner.root(
                goals[0], mask(plan.demanded), tests=True, skips=self._demand_guards
            )

    def _is_outdated(self) -> bool:
        """Whether the graph has new combinations of labels, or has grown far past the plan's."""
        store = self.store
        if store.label_generation != self._generation and self.pattern.has_distinct_nodes:
            self._generation = store.label_generation
            refresh_filter(self.pattern, store)
            pairs = zip(
                overlaps_of(self.pattern, store), self._shape.statistics.overlaps, strict=True
            )
            if any(now & ~then for now, then in pairs):
                return True
        return store.edges.length > _GROWTH_TO_REPLAN * max(
            self._edge_count, _LEAST_EDGES_TO_REPLAN
        )

    def fork(self) -> Self:
        """Return a copy for another thread, which claims changes from the same backlog."""
        fork = copy.copy(self)
        fork.pattern, fork.walk, fork._listings = self.pattern.clone(), self.walk.clone(), None
        fork.view.program.values.failures = fork.walk.spent = 0
        fork._replan(self._shape, 0, 0)
        return fork

    def follow(self, leader: Self) -> None:
        """Prepare a fork for the changes that its leader has been started on."""
        if self._shape is not leader._shape:
            self._replan(leader._shape, 0, 0)
        self.begun_at = self.walk.current_stamp = leader.begun_at
        self.view.predicates.words.clear()  # The fork may have missed changes.

    def take_over_work(self, fork: Self) -> None:
        self.walk.spent += fork.spent
        self.search.wasted += fork.wasted
        fork.walk.spent = fork.search.wasted = 0

    @property
    def view(self) -> View:
        return self.pattern.view

    @property
    def spent(self) -> int:
        return self.walk.spent

    @property
    def wasted(self) -> int:
        """The part of the runner's work that the candidate space might have saved."""
        return self.search.wasted

    @property
    def failures(self) -> int:
        return self.view.program.values.failures

    def last_failure(self) -> Failure | None:
        return last_failure(self.view.program, self._plan.definition)

    @property
    def current_stamp(self) -> int:
        return self.walk.current_stamp

    def build(self, stamp: int, matches: Matches) -> bool:
        self.view.look_at(stamp)
        return True

    def start(self, stamp: int, portion: int = limits.STEPS_PER_SLICE) -> None:
        if portion != self._portion:
            self.backlog.portion = self._portion = portion
        if self._listings is not None:
            if self._listings:  # Open listings keep the view that they began with.
                self.pattern = self.pattern.clone()
            self._listings = None
        if self._is_outdated():
            shape = _shape_of(self._plan, self.pattern, self._context)
            self._replan(shape, self.wasted, self.search.partial_matches)
        self._unclaimed[0] = self.begun_at = self.walk.current_stamp = stamp

    def advance(self, stop: int, matches: Matches) -> bool:
        state = self.pattern, self.search, self.walk, self.store, self.backlog
        while not search_changes(*state, self.begun_at, stop, matches):
            if not self._planner.plan_from(self.search.entering):
                return False
        return True

    def listing(self) -> Listing:
        listing = Listing(self._plan, self.pattern, self._context)
        self._listings = self._listings or weakref.WeakSet()
        self._listings.add(listing)
        return listing

    def memory_bytes(self) -> int:
        return self.pattern.memory_bytes() + self.search.memory_bytes() + self.walk.memory_bytes()
