"""Plan a pattern's search, one level at a time.

A level follows from a `State`: what is bound, and what is known of the rest. The next choice is the
first of these that exists:

1. an edge between bound vertices, if something reads it or it could repeat another edge;
2. the best vertex (see `Shape.rank`) that has both a bound and an unbound neighbour;
3. the entrance of a part of the pattern that has no bound vertex;
4. a vertex whose neighbours are all bound, unless it can be counted.

Each slot is computed at the earliest level that can, so that a dead end shows early. A slot is
named by the arcs that it intersects, so vertices with the same needs share it. Seeds that reach the
same state share the rest of their plan. A detour is planned only when a search first takes it.
Cost: polynomial in the pattern for each level.
"""

from collections.abc import Iterator
from functools import reduce
from operator import and_, or_
from typing import NamedTuple, TypeVar

from fyke import limits
from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD
from fyke.matchers.subgraph.planned.counting import MOST_COUNTED, Block, Term, expand
from fyke.matchers.subgraph.planned.plan import (
    EDGE,
    END,
    ENTRANCE,
    EVERYTHING,
    FORK,
    INTERSECT,
    START,
    TAKE,
    TALLY,
    UNPLANNED,
    VERTEX,
    Arc,
    Detour,
    Factor,
    Level,
    Operation,
    Register,
    Search,
    Slot,
)
from fyke.matchers.subgraph.planned.prefetching import OPTIONS_AHEAD
from fyke.matchers.subgraph.planned.shape import Shape, mask, members
from fyke.native.lanes import BYTE_LANES
from fyke.native.slices import SLACK

_FEW_BLOCKS = 15  # All the subsets of four vertices. More vertices have as few if they are alike.

T = TypeVar("T")
Name = tuple[int, ...]  # A slot's name: the taken slots that it intersects, sorted.


class Goal(NamedTuple):
    """What a search must bind, and which variables it must keep from the changed element."""

    read_vertices: int
    read_edges: int
    barred_vertices: int = 0
    barred_edges: int = 0


class State(NamedTuple):
    goal: Goal
    vertices: int  # Those that are bound.
    edges: int  # Those that are bound, or that are counted in the weight of a bound vertex.
    guards: int  # Those that have been tested.
    domains: tuple[Name, ...]  # By vertex, the slot of its options so far.
    taken: tuple[int, ...]  # By pattern edge, the slot that was taken for it.
    counted: int = 0  # The vertices that the last level will count.
    uncounted: int = 0  # Those that must be bound after all.
    counts_all: bool = False  # Whether to count vertices however many blocks that takes.


class _Step(NamedTuple):
    """A level that is yet to be planned. The kind is `UNPLANNED` if the planner is to choose."""

    state: State
    kind: int = UNPLANNED
    vertex: int = 0


class _Counted(NamedTuple):
    """What makes counted vertices alike. Under distinct edges, the masks are of edges."""

    name: Name
    rivals: int
    first_alike: int


class Planner:
    def __init__(self, shape: Shape) -> None:
        self.search = search = Search()
        self._shape, self._plan = shape, shape.plan
        self._levels: dict[_Step, int] = {}
        self._unplanned: dict[int, _Step] = {}
        self._arcs: dict[tuple[object, ...], int] = {}
        self._taken: dict[tuple[int, int], int] = {}
        self._slots: dict[Name, int] = {}
        self._registers: dict[tuple[int, int], int] = {}
        self._counted: dict[_Counted, int] = {}
        self._terms: dict[Block, dict[Term, int]] = {}
        self._ready: set[Name] = set()  # The slots that hold at the level that is being planned.
        for nothing in (
            search.levels,
            search.slots,
            search.registers,
            search.tallies,
            search.frames,
        ):
            nothing.add()
        search.match.resize(max(len(self._plan.match), limits.MAX_PATTERN_NODES))
        search.words.resize(SLACK)
        search.upcoming.resize(OPTIONS_AHEAD * BYTE_LANES)

    def root(self, goal: Goal, vertices: int, edges: int = 0, *, tests: bool = False) -> int:
        """Return the level for a search from these variables. It `tests` their nodes if asked."""
        domains, taken = ((),) * len(self._plan.nodes), (0,) * len(self._plan.edges)
        state = State(goal, vertices, edges, 0, domains, taken)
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

    # Choices

    def _level(self, step: _Step) -> Level:
        shape, before = self._shape, step.state
        unbound = mask(shape.vertices) & ~before.vertices
        reached = mask(vertex for vertex in members(unbound) if before.domains[vertex])
        if step.kind == START:
            level, state = Level(START, bound=step.vertex), before
        elif step.kind == VERTEX:
            level, state = self._bind_vertex(before, step.vertex)
        elif closable := self._closable(before):
            level, state = self._bind_edge(before, closable)
        elif open_ones := self._open_vertices(before):
            best, *others = open_ones
            level, state = self._bind_vertex(before, best)
            self._add_detours(level, before, others)
        elif unbound != reached:
            vertex = max(members(unbound & ~reached), key=shape.pickiness)
            level, state = self._bind_vertex(before, vertex)
        elif lone := unbound & ~before.counted & ~self._countable(before):
            level, state = self._bind_vertex(before, next(members(lone)))
        elif costly := unbound & ~before.counted:
            level, state = self._count_or_bind(before, next(members(costly)))
        else:
            return self._end(before)
        return self._finish(level, before, state)

    def _open_vertices(self, state: State) -> list[int]:
        """Return the vertices that have both a bound and an unbound neighbour, the best first."""
        shape, bound = self._shape, state.vertices
        unbound = members(mask(shape.vertices) & ~bound)
        found = (v for v in unbound if shape.neighbours[v] & bound and shape.neighbours[v] & ~bound)
        return sorted(found, key=lambda vertex: shape.rank(vertex, bound))

    def _is_bound_singly(self, state: State, edge: int) -> bool:
        """Whether an edge must be chosen by a level, where others count in their node's weight."""
        shape = self._shape
        guarded = reduce(or_, (edges for _, edges in shape.guards), 0)
        return bool((state.goal.read_edges | guarded | shape.contested) >> edge & 1)

    def _closable(self, state: State) -> int:
        """Return the unbound edges whose ends are both bound."""
        ends = self._shape.ends
        return mask(at for at in range(len(ends)) if not ends[at] & ~state.vertices) & ~state.edges

    def _bind_vertex(self, state: State, vertex: int) -> tuple[Level, State]:
        shape, name = self._shape, state.domains[vertex]
        rivals = shape.node_rivals[vertex] & state.vertices & ~shape.neighbours[vertex]
        level = Level(VERTEX if name else ENTRANCE, vertex, rivals=rivals)
        level.slot = self._slots[name] if name else 0
        level.screens = bool(shape.neighbours[vertex] & ~state.vertices)
        summed = mask(
            edge
            for edge in members(shape.edges_at[vertex])
            if state.taken[edge] and not self._is_bound_singly(state, edge)
        )
        return level, state._replace(
            vertices=state.vertices | 1 << vertex,
            edges=state.edges | summed,
            domains=_with(state.domains, 1 << vertex, ()),
            taken=_with(state.taken, summed, 0),
        )

    def _bind_edge(self, state: State, closable: int) -> tuple[Level, State]:
        shape, number = self._shape, next(members(closable))
        slot, edge = state.taken[number], self._plan.edges[number]
        if slot:
            near, arc = next(key for key, taken in self._taken.items() if taken == slot)
        else:
            near, arc = edge.src, self._arc(state, number, edge.src, 0, is_first=False)
        level = Level(
            EDGE, len(shape.vertices) + number, near=near, far=shape.far_end(number, near)
        )
        level.slot, level.arc, level.rivals = slot, arc, shape.edge_rivals[number] & state.edges
        bit = 1 << number
        return level, state._replace(edges=state.edges | bit, taken=_with(state.taken, bit, 0))

    def _add_detours(self, level: Level, state: State, vertices: list[int]) -> None:
        level.first = len(self.search.detours)
        for vertex in vertices:
            if (slot := self._slots[state.domains[vertex]]) != level.slot:
                self.search.detours.push(
                    Detour(slot, self._level_for(_Step(state, VERTEX, vertex)))
                )
        level.stop = len(self.search.detours)

    # Operations

    def _finish(self, level: Level, before: State, state: State) -> Level:
        """Give a level the guards and the operations that its choice makes possible."""
        level.guards = self._guards_within(state, state.vertices, state.edges)
        state = state._replace(guards=state.guards | level.guards)
        self._ready = {*before.domains, *((slot,) for slot in before.taken)}
        self._ready |= {self._name_of(block) for block in self._blocks(before)}
        level.first_operation = len(self.search.operations)
        wanted = (
            edges for at, (_, edges) in enumerate(self._shape.guards) if ~state.guards >> at & 1
        )
        # An edge that a guard reads is bound first, so that the guard can narrow the slots.
        if not reduce(or_, wanted, 0) & self._closable(state):
            state = self._count_more(self._narrow_domains(state))
        self._add_tallies(before, state, level.first_operation)
        level.stop_operation = len(self.search.operations)
        level.next = self._level_for(_Step(state))
        return level

    def _guards_within(self, state: State, vertices: int, edges: int) -> int:
        """Return the untested guards that read only these variables."""
        guards = enumerate(self._shape.guards)
        return (
            mask(at for at, (v, e) in guards if not (v & ~vertices or e & ~edges)) & ~state.guards
        )

    def _narrow_domains(self, state: State) -> State:
        """Take each edge that has just got a bound end. Intersections fail most, so come first."""
        shape, fresh = self._shape, {}
        for vertex in members(mask(shape.vertices) & ~state.vertices):
            edges = [e for e in members(shape.edges_at[vertex]) if shape.ends[e] & state.vertices]
            if untaken := [edge for edge in edges if not state.taken[edge]]:
                fresh[vertex] = -len(edges), sorted((shape.rarity(e, vertex), e) for e in untaken)
        # An intersection is cheaper than a guard, so a vertex that will have one first tests later.
        early = mask(v for v in fresh if not shape.neighbours[v] & ~state.vertices)
        early |= mask(self._open_vertices(state)[:1])
        early &= mask(vertex for vertex in fresh if fresh[vertex][0] == -1)
        for vertex in sorted(fresh, key=fresh.__getitem__):
            for _, edge in fresh[vertex][1]:
                state = self._take(state, edge, vertex, tests_guards=bool(early >> vertex & 1))
        return state

    def _take(self, state: State, edge: int, vertex: int, *, tests_guards: bool) -> State:
        """The only edge that reaches its vertex may also test the guards that it completes."""
        near, name = self._shape.far_end(edge, vertex), state.domains[vertex]
        guards = self._guards_within(state, state.vertices | 1 << vertex, state.edges | 1 << edge)
        guards *= tests_guards
        state = state._replace(guards=state.guards | guards)
        arc = self._arc(state, edge, near, guards, is_first=not name)
        if (near, arc) not in self._taken:
            self._taken[near, arc] = number = len(self.search.slots)
            failing_set = EVERYTHING if guards else 1 << near
            self._add_slot((number,), self.search.arcs[arc].by_edge, failing_set).arc = arc
        slot = self._taken[near, arc]
        if (slot,) not in self._ready:
            self._ready.add((slot,))
            self._add_operation(TAKE, slot, near, arc, is_needed=True)
        whole = self._intersect(name, (slot,), is_needed=True) if name else (slot,)
        domains, taken = (
            _with(state.domains, 1 << vertex, whole),
            _with(state.taken, 1 << edge, slot),
        )
        return state._replace(domains=domains, taken=taken)

    def _arc(self, state: State, number: int, near: int, guards: int, *, is_first: bool) -> int:
        """Return the arc for a pattern edge. A vertex's first arc tests the vertex's condition."""
        shape, edge, target = (
            self._shape,
            self._plan.edges[number],
            self._shape.far_end(number, near),
        )
        by_edge = self._is_counted_by_edge(state, target) and is_first
        flags = {
            "ways": (FORWARD if near == edge.src else BACKWARD) if edge.directed else EITHER_WAY,
            "sums": not self._is_bound_singly(state, number),
            "by_edge": by_edge,
            "tests_target": is_first and bool(self._plan.nodes[target].conditions),
            "bars_edge": bool(state.goal.barred_edges >> number & 1),
            "bars_node": is_first and bool(state.goal.barred_vertices >> target & 1),
            "guards": guards,
        }
        test = shape.node_tests[target]
        tested = test if flags["tests_target"] else test.labels
        exact = (number, target) if guards or flags["bars_node"] else None
        key = *flags.values(), shape.edge_tests[number], tested, exact
        if key not in self._arcs:
            self._arcs[key] = len(self.search.arcs)
            self.search.arcs.push(Arc(number, target, **flags))
        return self._arcs[key]

    def _add_slot(self, name: Name, by_edge: bool, failing_set: int) -> Slot:
        search, self._slots[name] = self.search, len(self.search.slots)
        slot = search.slots.add()
        slot.by_edge, slot.failing_set, slot.first_part = by_edge, failing_set, len(search.parts)
        for part in name:
            search.parts.push(part)
        slot.stop_part = len(search.parts)
        return slot

    def _intersect(self, left: Name, right: Name, *, is_needed: bool) -> Name:
        name, numbers = tuple(sorted(left + right)), (self._slots[left], self._slots[right])
        if name not in self._slots:
            one, other = map(self.search.slots.__getitem__, numbers)
            self._add_slot(name, one.by_edge, one.failing_set | other.failing_set)
        if name not in self._ready:
            self._ready.add(name)
            self._add_operation(INTERSECT, self._slots[name], *numbers, is_needed=is_needed)
        return name

    def _add_operation(
        self, kind: int, slot: int, left: int, right: int, *, is_needed: bool
    ) -> Operation:
        failing_set = self.search.slots[slot].failing_set
        self.search.operations.push(
            Operation(kind, is_needed, slot, left, right, 0, 0, failing_set)
        )
        return self.search.operations[len(self.search.operations) - 1]

    # Counting

    def _is_unread(self, state: State, vertex: int) -> bool:
        """Whether neither the rows nor an untested guard need a vertex, nor any of its edges."""
        shape, goal = self._shape, state.goal
        untested = (v for at, (v, _) in enumerate(shape.guards) if ~state.guards >> at & 1)
        vertices = reduce(or_, untested, goal.read_vertices | state.uncounted)
        edges = reduce(or_, (edges for _, edges in shape.guards), goal.read_edges | shape.loops)
        return not (vertices >> vertex & 1 or edges & shape.edges_at[vertex])

    def _is_counted_by_edge(self, state: State, vertex: int) -> bool:
        """Whether a vertex is a leaf whose edge competes with others, where nodes may repeat."""
        edges = self._shape.edges_at[vertex]
        is_contested = edges.bit_count() == 1 and bool(edges & self._shape.contested)
        return is_contested and self._is_unread(state, vertex)

    def _countable(self, state: State) -> int:
        """Return the vertices whose neighbours are all bound, and that nothing needs bound."""
        shape, countable = self._shape, 0
        for vertex in members(mask(shape.vertices) & ~state.vertices):
            is_lone = state.domains[vertex] and not shape.neighbours[vertex] & ~state.vertices
            by_edge = self._is_counted_by_edge(state, vertex)
            is_free = by_edge or not shape.edges_at[vertex] & shape.contested
            countable |= bool(is_lone and is_free and self._is_unread(state, vertex)) << vertex
        return countable

    def _count_more(self, state: State) -> State:
        """Add countable vertices to the counted ones, while the blocks stay few."""
        for vertex in members(self._countable(state) & ~state.counted):
            more = state._replace(counted=state.counted | 1 << vertex)
            if more.counted.bit_count() > MOST_COUNTED:
                state = self._narrow_domains(self._uncounting(state, vertex))
            elif state.counts_all or len(self._blocks(more)) <= _FEW_BLOCKS + MOST_COUNTED:
                state = more
        return state

    def _count_or_bind(self, state: State, vertex: int) -> tuple[Level, State]:
        """Have a vertex that would take many blocks bound, or counted if its slot is large."""
        everything = self._level_for(_Step(state._replace(counts_all=True), START))
        level = Level(FORK, slot=self._slots[state.domains[vertex]], first=everything)
        return level, self._uncounting(state, vertex)

    def _uncounting(self, state: State, vertex: int) -> State:
        """Have a vertex bound after all. Its slot of edges is taken, and tested, again by node."""
        bit = 1 << vertex
        if self._is_counted_by_edge(state, vertex):
            (slot,) = state.domains[vertex]
            state = state._replace(
                guards=state.guards & ~self.search.arcs[self.search.slots[slot].arc].guards,
                domains=_with(state.domains, bit, ()),
                taken=_with(state.taken, self._shape.edges_at[vertex], 0),
            )
        return state._replace(counted=state.counted & ~bit, uncounted=state.uncounted | bit)

    def _sums(self, state: State) -> Iterator[dict[Term, int]]:
        """Yield the terms for each set of counted vertices that may compete with each other."""
        shape, numbers = self._shape, []
        for vertex in members(state.counted):
            name = state.domains[vertex]
            if self._is_counted_by_edge(state, vertex):
                rivals = shape.edge_rivals[next(members(shape.edges_at[vertex]))]
                counted = _Counted(name, rivals, shape.edge_rivals.index(rivals))
            else:
                rivals = shape.node_rivals[vertex]
                counted = _Counted(name, rivals, shape.node_rivals.index(rivals))
            numbers.append(self._counted.setdefault(counted, len(self._counted)))
        while numbers:
            group = [numbers.pop()]
            for one in group:
                group += (other for other in numbers if self._conflict(one, other))
                numbers = [other for other in numbers if not self._conflict(one, other)]
            if (block := tuple(sorted(group))) not in self._terms:
                self._terms[block] = expand(block, self._conflict)
            yield self._terms[block]

    def _conflict(self, one: int, other: int) -> bool:
        counted = [*self._counted]
        competes = counted[other].rivals != 0  # Otherwise its number may be of the other kind.
        return competes and bool(counted[one].rivals >> counted[other].first_alike & 1)

    def _blocks(self, state: State) -> list[Block]:
        """Return the blocks of the counted vertices, each after those that it contains."""
        blocks = {block for terms in self._sums(state) for term in terms for block in term}
        return sorted(blocks, key=lambda block: (len(block), block))

    def _name_of(self, block: Block) -> Name:
        counted = [*self._counted]
        return tuple(sorted(part for number in block for part in counted[number].name))

    def _register(self, state: State, block: Block) -> int:
        """Return the register for a block's weight, without the elements that a state has bound."""
        slot, counted = self._slots[name := self._name_of(block)], [*self._counted]
        rivals = reduce(and_, (counted[number].rivals for number in block))
        if self.search.slots[slot].by_edge:
            rivals &= state.edges
        else:
            rivals &= state.vertices & ~mask(
                near for (near, _), at in self._taken.items() if at in name
            )
        if (slot, rivals) not in self._registers:
            self._registers[slot, rivals] = len(self.search.registers)
            self.search.registers.push(Register(slot, rivals))
            self.search.tallies.add()
        return self._registers[slot, rivals]

    def _add_tallies(self, before: State, state: State, first_operation: int) -> None:
        known, registers = self._blocks(before), self.search.registers
        done = {self._register(before, block) for block in known}
        for block in self._blocks(state):
            if len(block) > 1:
                self._intersect(
                    self._name_of(block[:-1]), self._name_of(block[-1:]), is_needed=False
                )
            if (number := self._register(state, block)) in done:
                continue
            done.add(number)
            earlier = self._register(before, block) if block in known else 0
            slot, rivals = registers[number].slot, registers[number].rivals
            operations = map(
                self.search.operations.__getitem__,
                range(first_operation, len(self.search.operations)),
            )
            filling = (each for each in operations if each.slot == slot and not each.register)
            tally = (not earlier and next(filling, None)) or self._add_operation(
                TALLY, slot, earlier, 0, is_needed=False
            )
            tally.register, tally.is_needed = number, tally.is_needed or len(block) == 1
            tally.rivals = rivals & ~registers[earlier].rivals
            tally.failing_set |= EVERYTHING if self.search.slots[slot].by_edge else rivals

    def _end(self, state: State) -> Level:
        level, factors = Level(END, first=len(self.search.factors)), self.search.factors
        for terms in self._sums(state):
            for term, coefficient in terms.items():
                for block in term:
                    factors.push(Factor(self._register(state, block)))
                factors[len(factors) - 1].coefficient = coefficient
            factors[len(factors) - 1].ends_sum = True
        level.stop, level.safe_bits = len(factors), 62 // max(1, state.counted.bit_count())
        if state.counted:
            fewer = self._uncounting(state, next(members(state.counted)))
            level.next = self._level_for(_Step(fewer, START))
        return level


def _with(items: tuple[T, ...], places: int, value: T) -> tuple[T, ...]:
    return tuple(value if places >> at & 1 else item for at, item in enumerate(items))
