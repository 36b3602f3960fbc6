"""A planned search's seeds and levels as text, in the notation of docs/search.md."""

from itertools import count

from fyke.language.paths import BACKWARD, EITHER_WAY, FORWARD
from fyke.matchers.subgraph.planned import plan as kinds
from fyke.matchers.subgraph.planned.shape import members

_ARROWS = {FORWARD: "-[{}]->", BACKWARD: "<-[{}]-", EITHER_WAY: "-[{}]-"}


def leaders(runner):
    """The number of each seed that leads an orbit, by the vertices of its source and its target."""
    seeds, nodes = runner.walk.seeds, runner._plan.nodes
    numbers = [2 * edge for edge in members(seeds.forward_leaders)]
    numbers += [2 * edge + 1 for edge in members(seeds.backward_leaders)]
    return {
        (nodes[seeds.of_edges[n].source].name, nodes[seeds.of_edges[n].target].name): n
        for n in numbers
    }


class PlanText:
    """One seed's levels. It knows only starts, vertices and ends, and no detour or fork.

    Slots and registers are numbered in the order in which the levels first name them.
    """

    def __init__(self, runner, source, target, *, is_counting):
        self._plan, self._search = runner._plan, runner.search
        self.slots, self.registers, lines = {}, {}, []
        number = runner.walk.seeds.roots[2 * leaders(runner)[source, target] + is_counting]
        runner._planner.plan_from(number)
        for depth in count(1):
            level = self._search.levels[number]
            lines.append(f"level {depth}: {self._choice(level, f'{source} and {target}')}")
            operations = range(level.first_operation, level.stop_operation)
            lines += [f"    {line}" for at in operations for line in self._operation(at)]
            if level.kind == kinds.END:
                break
            number = level.next
        self.text = "".join(f"{line}\n" for line in lines)

    def _slot(self, number):
        return self.slots.setdefault(number, f"s{len(self.slots) + 1}")

    def _register(self, number):
        return self.registers.setdefault(number, f"r{len(self.registers) + 1}")

    def _without(self, rivals):
        names = ", ".join(self._plan.nodes[vertex].name for vertex in members(rivals))
        return f" without {names}" if names else ""

    def _choice(self, level, seed):
        if level.kind == kinds.START:
            return f"start from {seed}"
        if level.kind == kinds.VERTEX:
            assert level.first == level.stop, "the level has detours"
            name = self._plan.nodes[level.place].name
            return f"choose {name} from {self._slot(level.slot)}{self._without(level.rivals)}"
        assert level.kind == kinds.END
        terms, factors = [], []
        for at in range(level.first, level.stop):
            factor = self._search.factors[at]
            assert factor.ends_sum == (at == level.stop - 1), "the level has several sums"
            factors.append(self._register(factor.register))
            if factor.coefficient:
                size = abs(factor.coefficient)
                product = " * ".join([str(size)] * (size != 1) + sorted(factors))
                terms.append(f"{'-' if factor.coefficient < 0 else '+'} {product}")
                factors = []
        return f"end with {' '.join(terms).removeprefix('+ ')}" if terms else "end"

    def _operation(self, number):
        operation = self._search.operations[number]
        if operation.kind == kinds.TAKE:
            arc, near = self._search.arcs[operation.right], self._plan.nodes[operation.left].name
            arrow = _ARROWS[arc.ways].format(":" + "|".join(*self._plan.edges[arc.edge].labels))
            yield f"{self._slot(operation.slot)} = take ({near}){arrow}()"
        elif operation.kind == kinds.INTERSECT:
            left, right = sorted([self._slot(operation.left), self._slot(operation.right)])
            yield f"{self._slot(operation.slot)} = intersect {left}, {right}"
        if operation.register:
            goes_on = operation.kind == kinds.TALLY and operation.left
            total = self._register(operation.left) if goes_on else self._slot(operation.slot)
            source = total if goes_on else f"tally {total}"
            register = self._register(operation.register)
            yield f"{register} = {source}{self._without(operation.rivals)}"
