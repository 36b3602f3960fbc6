"""Spell out what a stage computes, leaving out its variables' names and where it was written.

Two stages with the same canonical form have the same rows, byte for byte, so one can run for both.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from fyke.language.paths import Chain, Choice, Hop, Path, Repeat, Visit, tests_of
from fyke.language.plan.bounds import is_implied
from fyke.language.plan.matcher_plan import PatternEdge, Plan, Variable
from fyke.language.plan.physical import (
    GroupStage,
    JoinStage,
    MapStage,
    Shape,
    SourceStage,
    Stage,
    in_order,
)
from fyke.language.syntax import (
    Constant,
    Expression,
    Operation,
    Pick,
    Place,
    Read,
    Slot,
    parts,
)


def digest(*forms: object) -> str:
    """Hash some forms, since a parameter can make their text very long."""
    return hashlib.sha256(repr(forms).encode()).hexdigest()


class Speller:
    """Spells expressions, with a number for each variable. `masked` may first alter a condition."""

    def __init__(
        self, names: Iterable[str], masked: Callable[[Expression], Expression] = lambda same: same
    ) -> None:
        self._numbers, self._masked = {name: at for at, name in enumerate(names)}, masked

    def text(self, expression: Expression) -> str:
        match expression:
            case Operation(operator=operator, name=name, operands=operands):
                return f"{operator.name} {name!r}({', '.join(map(self.text, operands))})"
            case Constant(spelled=spelled):
                return spelled
            case Slot(name=name):
                return f"${self._number(name)}"
            case Read(variable=name, aspect=aspect, key=key, captured=captured):
                taken = captured and (sorted(captured.keys), captured.all_keys, captured.labels)
                return f"read{self._number(name), aspect.name, key, taken}"
        assert isinstance(expression, Pick)
        return f"pick{self._number(expression.variable), expression.values}"

    def _number(self, name: str) -> int:
        return self._numbers.setdefault(name, -len(self._numbers) - 1)  # That of a loop is new.

    def conditions(self, conditions: Sequence[Expression]) -> list[str]:
        return [self.text(self._masked(each)) for each in conditions if not is_implied(each)]

    def variable(self, variable: Variable) -> object:
        form = variable.labels, self.conditions(variable.conditions)
        if not isinstance(variable, PatternEdge):
            return form
        path = variable.expression and self._path(variable.expression)
        return form, variable.src, variable.dst, variable.directed, variable.group, path

    def _path(self, path: Path) -> object:
        match path:
            case Hop(test) | Visit(test):
                ways = path.ways if isinstance(path, Hop) else None
                return ways, test.labels, [*map(self.text, test.conditions)]
            case Repeat(part, least, most):
                return least, most, self._path(part)
            case Chain(chained) | Choice(chained):
                return type(path).__name__, [*map(self._path, chained)]

    def shape(self, shape: Shape) -> object:
        keys = [(self.text(key.value), int(key.form)) for key in shape.keys]
        return keys, [*map(self.text, shape.values.values())], self.conditions(shape.conditions)


def speller_for(
    plan: Plan, masked: Callable[[Expression], Expression] = lambda same: same
) -> Speller:
    variables = [*plan.nodes, *plan.edges, *plan.match]
    return Speller(dict.fromkeys(variable.name for variable in variables), masked)


def form_of(stage: Stage, masked: Callable[[Expression], Expression]) -> object:
    """A stage's own form, without its inputs' and without what only follows from later stages."""
    match stage:
        case SourceStage(plan=plan, shape=shape, demand=demand):
            speller = speller_for(plan, masked)
            return (
                (plan.kind, plan.procedure, plan.semantics, plan.optimizations, plan.is_range),
                (
                    plan.demanded,
                    demand and ([*demand.places.values()], demand.is_exact),
                    plan.unread_end,
                ),
                [*map(speller.variable, [*plan.nodes, *plan.edges])],
                (speller.conditions(plan.guards), speller.shape(shape)),
            )
        case MapStage(row=row, shape=shape, unnest=unnest):
            speller = Speller([*row, unnest[0]] if unnest else row, masked)
            return len(row), unnest and speller.text(unnest[1]), speller.shape(shape)
        case JoinStage(interval=interval):
            ends = interval and [end and end[1:] for end in (interval.low, interval.high)]
            tests = interval and (interval.is_whole, Speller([]).conditions(interval.tests))
            options = stage.mode, stage.right_width, stage.has_left_bounds, stage.most_counted
            return options, ends, tests
        case GroupStage(has_keys=has_keys, aggregates=aggregates):
            return has_keys, [(call.operator, call.name) for call in aggregates]
    return type(stage).__name__


def expressions_of(stage: Stage) -> Iterator[Expression]:
    """Yield what a stage evaluates, in the same order for any stage of the same form."""
    given: list[Expression] = []
    match stage:
        case SourceStage(plan=plan, shape=shape):
            tests = [test for edge in plan.edges for test, _ in tests_of(edge.walk)]
            tests = [*(node.test for node in plan.nodes), *tests]
            given = [condition for test in tests for condition in test.conditions]
            given += [*plan.guards, *shape.expressions]
        case MapStage(shape=shape, unnest=unnest):
            given = [*shape.expressions, *([unnest[1]] if unnest else [])]
        case JoinStage(interval=interval) if interval:
            given = [*interval.tests]
        case GroupStage(aggregates=aggregates):
            given = [replace(call, operands=()) for call in aggregates]
    return (expression for expression in given if not is_implied(expression))


def counterparts(last: Stage, other: Stage) -> dict[Place, Place]:
    """Map each place in a subplan's expressions to that in another subplan of the same form."""
    ours, theirs = (
        [part.place for stage in in_order(top) for part in parts(*expressions_of(stage))]
        for top in (last, other)
    )
    return dict(zip(ours, theirs, strict=True))
