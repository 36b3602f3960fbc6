"""Choose the vertices that are counted and not bound, and plan the tallies that count them.

`counting` has the formula, and the kernels that evaluate it.
"""

from collections.abc import Iterator
from functools import reduce
from operator import and_
from typing import NamedTuple

from fyke.matchers.subgraph.planned.counting import MOST_COUNTED, Block, Term, expand
from fyke.matchers.subgraph.planned.plan import (
    EVERYTHING,
    TALLY,
    Factor,
    Register,
    Search,
)
from fyke.matchers.subgraph.planned.shape import Shape, mask, members
from fyke.matchers.subgraph.planned.slot_planner import SlotPlanner
from fyke.matchers.subgraph.planned.state import (
    Name,
    State,
    countable,
    is_counted_by_edge,
)

_FEW_BLOCKS = 15  # All the subsets of four vertices. More vertices have as few if they are alike.


class _Counted(NamedTuple):
    """What makes counted vertices alike. Under distinct edges, the masks are of edges."""

    name: Name
    rivals: int
    first_alike: int


class CountPlanner:
    def __init__(self, shape: Shape, search: Search, slots: SlotPlanner) -> None:
        self._shape, self._search, self._slots = shape, search, slots
        self._registers: dict[tuple[int, int], int] = {}
        self._counted: dict[_Counted, int] = {}
        self._terms: dict[Block, dict[Term, int]] = {}

    def count_more(self, state: State) -> State:
        """Add countable vertices to the counted ones, while the blocks stay few."""
        for vertex in members(countable(self._shape, state) & ~state.counted):
            more = state._replace(counted=state.counted | 1 << vertex)
            if more.counted.bit_count() > MOST_COUNTED:
                state = self._slots.narrow_domains(self.uncounting(state, vertex))
            elif state.counts_all or len(self._blocks(more)) <= _FEW_BLOCKS + MOST_COUNTED:
                state = more
        return state

    def uncounting(self, state: State, vertex: int) -> State:
        """Have a vertex bound after all. Its slot of edges is taken, and tested, again by node."""
        bit = 1 << vertex
        if is_counted_by_edge(self._shape, state, vertex):
            state = self._slots.forgetting(state, vertex)
        return state._replace(counted=state.counted & ~bit, uncounted=state.uncounted | bit)

    def _sums(self, state: State) -> Iterator[dict[Term, int]]:
        """Yield the terms for each set of counted vertices that may compete with each other."""
        shape, numbers = self._shape, []
        for vertex in members(state.counted):
            name = state.domains[vertex]
            if is_counted_by_edge(self._shape, state, vertex):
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
        slot, counted = self._slots.numbers[name := self._name_of(block)], [*self._counted]
        rivals = reduce(and_, (counted[number].rivals for number in block))
        if self._search.slots[slot].by_edge:
            rivals &= state.edges
        else:
            rivals &= state.vertices & ~mask(
                near for (near, _), at in self._slots.taken.items() if at in name
            )
        if (slot, rivals) not in self._registers:
            self._registers[slot, rivals] = len(self._search.registers)
            self._search.registers.push(Register(slot, rivals))
            self._search.tallies.add()
        return self._registers[slot, rivals]

    def add_tallies(self, before: State, state: State, first_operation: int) -> None:
        known, registers = self._blocks(before), self._search.registers
        done = {self._register(before, block) for block in known}
        for block in self._blocks(state):
            if len(block) > 1:
                self._slots.intersect(
                    self._name_of(block[:-1]), self._name_of(block[-1:]), is_needed=False
                )
            if (number := self._register(state, block)) in done:
                continue
            done.add(number)
            earlier = self._register(before, block) if block in known else 0
            slot, rivals = registers[number].slot, registers[number].rivals
            operations = map(
                self._search.operations.__getitem__,
                range(first_operation, len(self._search.operations)),
            )
            filling = (each for each in operations if each.slot == slot and not each.register)
            tally = (not earlier and next(filling, None)) or self._slots.add_operation(
                TALLY, slot, earlier, 0, is_needed=False
            )
            tally.register, tally.is_needed = number, tally.is_needed or len(block) == 1
            tally.rivals = rivals & ~registers[earlier].rivals
            tally.failing_set |= EVERYTHING if self._search.slots[slot].by_edge else rivals

    def add_factors(self, state: State) -> None:
        """Write the formula for the ways to bind the counted vertices."""
        factors = self._search.factors
        for terms in self._sums(state):
            for term, coefficient in terms.items():
                for block in term:
                    factors.push(Factor(self._register(state, block)))
                factors[len(factors) - 1].coefficient = coefficient
            factors[len(factors) - 1].ends_sum = True

    def slots_of(self, state: State) -> set[Name]:
        return {self._name_of(block) for block in self._blocks(state)}
