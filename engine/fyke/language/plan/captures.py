"""Work out which labels and properties each node or edge must capture when it enters a row.

A stage keeps rows across steps and cannot read the store, so an element in a row holds whatever is
later read of it. When that changes, the matcher retracts the row and gives it anew. Variables whose
values can meet in one column capture the same things, so that equal elements have equal bytes. A
union-find keeps those sets of variables.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fyke.language.plan.physical import MapStage, SourceStage, Stage
from fyke.language.syntax import (
    Aspect,
    Captured,
    Expression,
    Operation,
    Operator,
    Read,
    Slot,
    parts,
    rewritten,
)

_PASSING = {
    *(Operator.LIST, Operator.MAP, Operator.INDEX, Operator.LOOK_UP, Operator.SLICE, Operator.ADD),
    *(Operator.CASE, Operator.COALESCE, Operator.ODD_SPELLING, Operator.PROPERTY),
}
_PASSING_FUNCTIONS = "reverse", "nodes", "relationships", "properties"


class Captures:
    def __init__(self, stages: Sequence[Stage], elements: frozenset[str]) -> None:
        """`elements` are the variables that hold nothing but a node or an edge."""
        self._elements = elements
        self._parents: dict[str, str] = {}
        expressions = [expression for stage in stages for expression in self._link(stage)]
        wants = []
        for part in parts(*expressions):
            if isinstance(part, Operation):
                self._link_loop(part)
                wants += [
                    (name, wanted)
                    for wanted in _wanted_by(part)
                    for name in self._holders(part.operands[0])
                ]
        self._captured: dict[str, Captured] = defaultdict(Captured)
        for name, wanted in wants:
            self._captured[self._root(name)] |= wanted

    def _root(self, name: str) -> str:
        while name in self._parents:
            name = self._parents[name]
        return name

    def _unite(self, name: str, expression: Expression) -> None:
        for other in self._holders(expression):
            if self._root(other) != self._root(name):
                self._parents[self._root(other)] = self._root(name)

    def _link(self, stage: Stage) -> Iterator[Expression]:
        """Unite the stage's variables with those they are computed from. Yield its expressions."""
        if isinstance(stage, SourceStage | MapStage):
            for name, value in stage.shape.values.items():
                self._unite(name, value)
            for key in stage.shape.keys:
                if key.name:
                    self._unite(key.name, key.value)
            yield from stage.shape.expressions
        if isinstance(stage, MapStage) and stage.unnest:
            self._unite(*stage.unnest)
            yield stage.unnest[1]
        if isinstance(stage, SourceStage):
            yield from stage.plan.guards
            yield from (
                condition for variable in stage.plan.match for condition in variable.conditions
            )

    def _link_loop(self, part: Operation) -> None:
        match part.operator, part.operands:
            case Operator.EACH, (Slot(name=item), items, *_):
                self._unite(item, items)
            case Operator.REDUCE, (Slot(name=item), items, Slot(name=total), start, step):
                for name, expression in ((item, items), (total, start), (total, step)):
                    self._unite(name, expression)

    def _holders(self, expression: Expression) -> Iterator[str]:
        """The variables whose elements can be in an expression's value."""
        match expression:
            case Slot(name=name) | Read(variable=name, aspect=Aspect.ITSELF):
                yield name
            case Operation(operator=Operator.PROPERTY, operands=(Slot(name=name),)) if (
                name in self._elements
            ):
                return
            case Operation(
                operator=Operator.EACH | Operator.REDUCE, operands=(_, _, middle, *_, last)
            ):
                yield from self._holders(last)
                yield from self._holders(middle)
            case Operation(operator=sign, name=name) if sign in _PASSING or (
                sign is Operator.CALL and name in _PASSING_FUNCTIONS
            ):
                for operand in expression.operands:
                    yield from self._holders(operand)

    def of(self, name: str) -> Captured | None:
        return self._captured.get(self._root(name))

    def annotate(self, stage: SourceStage) -> None:
        """Make a source's reads of whole elements capture what later stages need."""

        def rule(part: Expression) -> Expression | None:
            match part:
                case Read(aspect=Aspect.ITSELF):
                    return replace(part, captured=self.of(part.variable))
                case Operation(
                    operator=Operator.EQUAL | Operator.UNEQUAL, operands=(Read(), Read())
                ):
                    return part
            return None

        stage.shape, plan = stage.shape.mapped(lambda value: rewritten(value, rule)), stage.plan
        for conditions in (plan.guards, *(variable.conditions for variable in plan.match)):
            conditions[:] = [rewritten(condition, rule) for condition in conditions]


def _wanted_by(part: Operation) -> Iterator[Captured]:
    """What an operation reads of its first operand, if that is an element."""
    function = part.name if part.operator is Operator.CALL else None
    if part.operator is Operator.PROPERTY:
        yield Captured(frozenset([part.name]))
    elif part.operator is Operator.LOOK_UP:
        yield Captured(frozenset(["ts"]), all_keys=True)
    elif function in ("properties", "keys"):
        yield Captured(all_keys=True)
    elif part.operator is Operator.HAS_LABEL or function == "labels":
        yield Captured(labels=True)
