"""Plan the operations that fill slots.

Each slot is computed at the earliest level that can, so that a dead end shows early. A slot is
named by the arcs that it intersects, so vertices with the same needs share it.
"""

from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD
from fyke.matchers.subgraph.planned.plan import (
    EVERYTHING,
    INTERSECT,
    TAKE,
    Arc,
    Operation,
    Search,
    Slot,
    TimeBound,
)
from fyke.matchers.subgraph.planned.shape import Shape, mask, members
from fyke.matchers.subgraph.planned.state import (
    Name,
    State,
    guards_within,
    is_bound_singly,
    is_counted_by_edge,
    open_vertices,
    with_items,
)
from fyke.native.machine import INT_MAX


class SlotPlanner:
    def __init__(self, shape: Shape, search: Search) -> None:
        self._shape, self._plan, self._search = shape, shape.plan, search
        self._arcs: dict[tuple[object, ...], int] = {}
        self.taken: dict[tuple[int, int], int] = {}  # By vertex and arc, the slot that is taken.
        self.numbers: dict[Name, int] = {}
        self.ready: set[Name] = set()  # The slots that hold at the level that is being planned.

    def narrow_domains(self, state: State) -> State:
        """Take each edge that has just got a bound end. Intersections fail most, so come first."""
        shape, fresh, state = self._shape, {}, self._without_untimed(state)
        for vertex in members(mask(shape.vertices) & ~state.vertices):
            edges = [e for e in members(shape.edges_at[vertex]) if shape.ends[e] & state.vertices]
            if untaken := [edge for edge in edges if not state.taken[edge]]:
                fresh[vertex] = -len(edges), sorted((shape.rarity(e, vertex), e) for e in untaken)
        # An intersection is cheaper than a guard, so a vertex that will have one first tests later.
        early = mask(v for v in fresh if not shape.neighbours[v] & ~state.vertices)
        early |= mask(open_vertices(self._shape, state)[:1])
        early &= mask(vertex for vertex in fresh if fresh[vertex][0] == -1)
        for vertex in sorted(fresh, key=fresh.__getitem__):
            for _, edge in fresh[vertex][1]:
                state = self._take(state, edge, vertex, tests_guards=bool(early >> vertex & 1))
        return state

    def _without_untimed(self, state: State) -> State:
        """Forget each vertex's slots if one was taken before any bound edge limited its times."""
        search, shape = self._search, self._shape
        for vertex in members(mask(shape.vertices) & ~state.vertices if shape.time_gaps else 0):
            edges = [edge for edge in members(shape.edges_at[vertex]) if state.taken[edge]]
            arcs = {edge: search.arcs[search.slots[state.taken[edge]].arc] for edge in edges}
            untimed = (edge for edge, arc in arcs.items() if arc.first_bound == arc.stop_bound)
            if any(self._time_bounds(state, edge) for edge in untimed):
                state = self.forgetting(state, vertex)
        return state

    def forgetting(self, state: State, vertex: int) -> State:
        """Have a vertex's slots taken again, and the guards that they tested too."""
        search, guards = self._search, state.guards
        for slot in state.domains[vertex]:
            guards &= ~search.arcs[search.slots[slot].arc].guards
        return state._replace(
            guards=guards,
            domains=with_items(state.domains, 1 << vertex, ()),
            taken=with_items(state.taken, self._shape.edges_at[vertex], 0),
        )

    def _take(self, state: State, edge: int, vertex: int, *, tests_guards: bool) -> State:
        """The only edge that reaches its vertex may also test the guards that it completes."""
        near, name = self._shape.far_end(edge, vertex), state.domains[vertex]
        guards = guards_within(
            self._shape, state, state.vertices | 1 << vertex, state.edges | 1 << edge
        )
        guards *= tests_guards
        state = state._replace(guards=state.guards | guards)
        arc = self.arc(state, edge, near, guards, is_first=not name)
        if (near, arc) not in self.taken:
            self.taken[near, arc] = number = len(self._search.slots)
            is_timed = self._search.arcs[arc].first_bound != self._search.arcs[arc].stop_bound
            failing_set = EVERYTHING if guards or is_timed else 1 << near
            self._add_slot((number,), self._search.arcs[arc].by_edge, failing_set).arc = arc
        slot = self.taken[near, arc]
        if (slot,) not in self.ready:
            self.ready.add((slot,))
            self.add_operation(TAKE, slot, near, arc, is_needed=True)
        whole = self.intersect(name, (slot,), is_needed=True) if name else (slot,)
        domains, taken = (
            with_items(state.domains, 1 << vertex, whole),
            with_items(state.taken, 1 << edge, slot),
        )
        return state._replace(domains=domains, taken=taken)

    def arc(self, state: State, number: int, near: int, guards: int, *, is_first: bool) -> int:
        """Return the arc for a pattern edge. A vertex's first arc tests the vertex's condition."""
        shape, edge, target = (
            self._shape,
            self._plan.edges[number],
            self._shape.far_end(number, near),
        )
        by_edge = is_counted_by_edge(self._shape, state, target) and is_first
        flags = {
            "ways": (FORWARD if near == edge.src else BACKWARD) if edge.directed else EITHER_WAY,
            "sums": not is_bound_singly(self._shape, state, number),
            "by_edge": by_edge,
            "tests_target": is_first and bool(self._plan.nodes[target].conditions),
            "bars_edge": bool(state.goal.barred_edges >> number & 1),
            "bars_node": is_first and bool(state.goal.barred_vertices >> target & 1),
            "guards": guards,
        }
        test = shape.node_tests[target]
        tested = test if flags["tests_target"] else test.labels
        bounds = self._time_bounds(state, number)
        exact = (number, target) if guards or flags["bars_node"] or bounds else None
        key = *flags.values(), shape.edge_tests[number], tested, exact, bounds
        if key not in self._arcs:
            self._arcs[key] = len(self._search.arcs)
            first = len(self._search.time_bounds)
            for bound in bounds:
                self._search.time_bounds.push(TimeBound(*bound))
            self._search.arcs.push(
                Arc(number, target, first_bound=first, stop_bound=first + len(bounds), **flags)
            )
        return self._arcs[key]

    def _time_bounds(self, state: State, number: int) -> tuple[tuple[int, int, int], ...]:
        """Return the fields of a `TimeBound` for each bound edge that limits an edge's time."""
        gaps, edges = self._shape.time_gaps, self._plan.edges
        name, bounds = edges[number].name, []
        for other in members(state.edges if gaps else 0):
            pair = edges[other].name, name
            if pair in gaps or pair[::-1] in gaps:
                least, most = -gaps.get(pair, INT_MAX), gaps.get(pair[::-1], INT_MAX)
                bounds.append((len(self._plan.nodes) + other, least, most))
        return tuple(bounds)

    def _add_slot(self, name: Name, by_edge: bool, failing_set: int) -> Slot:
        search, self.numbers[name] = self._search, len(self._search.slots)
        slot = search.slots.add()
        slot.by_edge, slot.failing_set, slot.first_part = by_edge, failing_set, len(search.parts)
        for part in name:
            search.parts.push(part)
        slot.stop_part = len(search.parts)
        return slot

    def intersect(self, left: Name, right: Name, *, is_needed: bool) -> Name:
        name, numbers = tuple(sorted(left + right)), (self.numbers[left], self.numbers[right])
        if name not in self.numbers:
            one, other = map(self._search.slots.__getitem__, numbers)
            self._add_slot(name, one.by_edge, one.failing_set | other.failing_set)
        if name not in self.ready:
            self.ready.add(name)
            self.add_operation(INTERSECT, self.numbers[name], *numbers, is_needed=is_needed)
        return name

    def add_operation(
        self, kind: int, slot: int, left: int, right: int, *, is_needed: bool
    ) -> Operation:
        failing_set = self._search.slots[slot].failing_set
        self._search.operations.push(
            Operation(kind, is_needed, slot, left, right, 0, 0, failing_set)
        )
        return self._search.operations[len(self._search.operations) - 1]
