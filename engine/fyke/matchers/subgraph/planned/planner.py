"""Plan a pattern's search, one level at a time.

A level follows from a `State`: what is bound, and what is known of the rest. The next choice is the
first of these that exists:

1. an edge between bound vertices, if something reads it or it could repeat another edge;
2. the best vertex (see `Shape.rank`) that has both a bound and an unbound neighbour;
3. the entrance of a part of the pattern that has no bound vertex;
4. a vertex whose neighbours are all bound, unless it can be counted.

`SlotPlanner` and `CountPlanner` then add the level's operations. Seeds that reach the same state
share the rest of their plan. A detour is planned only when a search first takes it.
Cost: polynomial in the pattern for each level.
"""

from functools import reduce
from operator import or_
from typing import NamedTuple

from fyke import limits
from fyke.matchers.subgraph.planned.count_planner import CountPlanner
from fyke.matchers.subgraph.planned.plan import (
    EDGE,
    END,
    ENTRANCE,
    FORK,
    INTERSECT,
    START,
    TAKE,
    UNPLANNED,
    VERTEX,
    Detour,
    Level,
    Search,
)
from fyke.matchers.subgraph.planned.prefetching import OPTIONS_AHEAD
from fyke.matchers.subgraph.planned.shape import Shape, mask, members
from fyke.matchers.subgraph.planned.slot_planner import SlotPlanner
from fyke.matchers.subgraph.planned.state import (
    Goal,
    State,
    closable_edges,
    countable,
    guards_within,
    is_bound_singly,
    open_vertices,
    with_items,
)
from fyke.native.lanes import BYTE_LANES
from fyke.native.slices import SLACK


class _Step(NamedTuple):
    """A level that is yet to be planned. The kind is `UNPLANNED` if the planner is to choose."""

    state: State
    kind: int = UNPLANNED
    vertex: int = 0


class Planner:
    def __init__(self, shape: Shape) -> None:
        self.search = search = Search()
        self._shape, self._plan = shape, shape.plan
        self._levels: dict[_Step, int] = {}
        self._unplanned: dict[int, _Step] = {}
        self._slots = SlotPlanner(shape, search)
        self._counts = CountPlanner(shape, search, self._slots)
        for nothing in (
            search.levels,
            search.slots,
            search.registers,
            search.tallies,
            search.frames,
        ):
            nothing.add()
        search.match.resize(max(len(self._plan.match), limits.MAX_PATTERN_NODES))
        search.image.resize(len(self._plan.nodes))
        search.words.resize(SLACK)
        search.upcoming.resize(OPTIONS_AHEAD * BYTE_LANES)

    def root(
        self, goal: Goal, vertices: int, edges: int = 0, *, tests: bool = False, skips: int = 0
    ) -> int:
        """Return the level for a search from these variables.

        It `tests` their nodes if asked, and `skips` the guards that its caller answers for.
        """
        domains, taken = ((),) * len(self._plan.nodes), (0,) * len(self._plan.edges)
        state = State(goal, vertices, edges, skips, domains, taken)
        return self._level_for(_Step(state, START, vertices if tests else 0))

    def plan_from(self, number: int) -> int:
        """Plan a level and those that follow it, without their detours. Return how many."""
        count = earlier = 0
        while step := self._unplanned.pop(number, None):
            level = self.search.levels[number] = self._level(step)
            self._note_onward_arc(self.search.levels[earlier], level)
            earlier = number
            number, count = 0 if level.kind == END else level.next, count + 1
        self._note_onward_arc(self.search.levels[earlier], self.search.levels[number])
        self.search.fresh_for = 0
        return count

    def _note_onward_arc(self, level: Level, following: Level) -> None:
        """Have a level look ahead, unless it has an intersection, which few options pass."""
        if level.kind not in (START, VERTEX) or following.kind != VERTEX or not following.screens:
            return
        numbers = range(level.first_operation, level.stop_operation)
        operations = [self.search.operations[number] for number in numbers]
        if not any(each.kind == INTERSECT and each.is_needed for each in operations):
            for each in operations:
                if each.kind == TAKE and each.slot == following.slot:
                    level.looks_ahead, level.near, level.onward_arc = True, each.left, each.right

    def _level_for(self, step: _Step) -> int:
        if step not in self._levels:
            self._levels[step] = number = len(self.search.levels)
            self._unplanned[number] = step
            self.search.levels.add()
        return self._levels[step]

    def _level(self, step: _Step) -> Level:
        shape, before = self._shape, step.state
        unbound = mask(shape.vertices) & ~before.vertices
        reached = mask(vertex for vertex in members(unbound) if before.domains[vertex])
        if step.kind == START:
            level, state = Level(START, bound=step.vertex), before
        elif step.kind == VERTEX:
            level, state = self._bind_vertex(before, step.vertex)
        elif closable := closable_edges(self._shape, before):
            level, state = self._bind_edge(before, closable)
        elif open_ones := open_vertices(self._shape, before):
            best, *others = open_ones
            level, state = self._bind_vertex(before, best)
            self._add_detours(level, before, others)
        elif unbound != reached:
            vertex = max(members(unbound & ~reached), key=shape.pickiness)
            level, state = self._bind_vertex(before, vertex)
        elif lone := unbound & ~before.counted & ~countable(self._shape, before):
            level, state = self._bind_vertex(before, next(members(lone)))
        elif costly := unbound & ~before.counted:
            level, state = self._count_or_bind(before, next(members(costly)))
        else:
            return self._end(before)
        return self._finish(level, before, state)

    def _bind_vertex(self, state: State, vertex: int) -> tuple[Level, State]:
        shape, name = self._shape, state.domains[vertex]
        rivals = shape.node_rivals[vertex] & state.vertices & ~shape.neighbours[vertex]
        level = Level(VERTEX if name else ENTRANCE, vertex, rivals=rivals)
        level.slot = self._slots.numbers[name] if name else 0
        level.screens = bool(shape.neighbours[vertex] & ~state.vertices)
        summed = mask(
            edge
            for edge in members(shape.edges_at[vertex])
            if state.taken[edge] and not is_bound_singly(self._shape, state, edge)
        )
        return level, state._replace(
            vertices=state.vertices | 1 << vertex,
            edges=state.edges | summed,
            domains=with_items(state.domains, 1 << vertex, ()),
            taken=with_items(state.taken, summed, 0),
        )

    def _bind_edge(self, state: State, closable: int) -> tuple[Level, State]:
        shape, number = self._shape, next(members(closable))
        slot, edge = state.taken[number], self._plan.edges[number]
        if slot:
            near, arc = next(key for key, taken in self._slots.taken.items() if taken == slot)
        else:
            near, arc = edge.src, self._slots.arc(state, number, edge.src, 0, is_first=False)
        level = Level(
            EDGE, len(shape.vertices) + number, near=near, far=shape.far_end(number, near)
        )
        level.slot, level.arc, level.rivals = slot, arc, shape.edge_rivals[number] & state.edges
        bit = 1 << number
        return level, state._replace(edges=state.edges | bit, taken=with_items(state.taken, bit, 0))

    def _add_detours(self, level: Level, state: State, vertices: list[int]) -> None:
        level.first = len(self.search.detours)
        for vertex in vertices:
            if (slot := self._slots.numbers[state.domains[vertex]]) != level.slot:
                self.search.detours.push(
                    Detour(slot, self._level_for(_Step(state, VERTEX, vertex)))
                )
        level.stop = len(self.search.detours)

    def _finish(self, level: Level, before: State, state: State) -> Level:
        """Give a level the guards and the operations that its choice makes possible."""
        level.guards = guards_within(self._shape, state, state.vertices, state.edges)
        state = state._replace(guards=state.guards | level.guards)
        self._slots.ready = {*before.domains, *((slot,) for slot in before.taken)}
        self._slots.ready |= self._counts.slots_of(before)
        level.first_operation = len(self.search.operations)
        wanted = (
            edges for at, (_, edges) in enumerate(self._shape.guards) if ~state.guards >> at & 1
        )
        # An edge that a guard reads is bound first, so that the guard can narrow the slots.
        if not reduce(or_, wanted, 0) & closable_edges(self._shape, state):
            state = self._counts.count_more(self._slots.narrow_domains(state))
        self._counts.add_tallies(before, state, level.first_operation)
        level.stop_operation = len(self.search.operations)
        level.next = self._level_for(_Step(state))
        return level

    def _count_or_bind(self, state: State, vertex: int) -> tuple[Level, State]:
        """Have a vertex that would take many blocks bound, or counted if its slot is large."""
        everything = self._level_for(_Step(state._replace(counts_all=True), START))
        level = Level(FORK, slot=self._slots.numbers[state.domains[vertex]], first=everything)
        return level, self._counts.uncounting(state, vertex)

    def _end(self, state: State) -> Level:
        level, factors = Level(END, first=len(self.search.factors)), self.search.factors
        self._counts.add_factors(state)
        level.stop, level.safe_bits = len(factors), 62 // max(1, state.counted.bit_count())
        if state.counted:
            fewer = self._counts.uncounting(state, next(members(state.counted)))
            level.next = self._level_for(_Step(fewer, START))
        return level
