"""Push work down into a matcher: labels, conditions, and reads from the store."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from fyke.definition import Definition
from fyke.language.folding import conjuncts, folded
from fyke.language.paths import SUBJECT
from fyke.language.plan.bounds import implied_bounds
from fyke.language.plan.logical import Source
from fyke.language.plan.matcher_plan import Kind, PatternEdge, Plan, Variable
from fyke.language.plan.optimizations import Optimization
from fyke.language.plan.physical import Demand, Shape, SourceStage
from fyke.language.procedures import Procedure
from fyke.language.syntax import (
    NOWHERE,
    Aspect,
    Constant,
    Expression,
    Operation,
    Operator,
    Read,
    Slot,
    operation,
    reads,
    rewritten,
)

_READERS = {
    aspect.value: aspect for aspect in Aspect if aspect.value.isalpha() or aspect is Aspect.NUMBER
}


def lowered(expression: Expression, variables: Mapping[str, Variable]) -> Expression:
    """Rewrite the expression to read these variables' ids and properties from the store."""

    def rule(part: Expression) -> Expression | None:
        match part:
            case Slot(place, name) if name in variables:
                return Read(place, name, Aspect.ITSELF)
            case Operation(operands=(Slot(name=name),)) if name in variables:
                return _read_of(part, variables[name])
        return None

    return rewritten(expression, rule)


def _read_of(part: Operation, variable: Variable) -> Expression | None:
    place, is_edge = part.place, isinstance(variable, PatternEdge)
    if part.operator is Operator.PROPERTY:
        return Read(place, variable.name, Aspect.PROPERTY, part.name)
    if part.operator is Operator.HAS_LABEL:
        read = Read(place, variable.name, Aspect.TYPE if is_edge else Aspect.LABELS)
        return operation(
            place, Operator.EQUAL if is_edge else Operator.IN, Constant(place, part.name), read
        )
    aspect = _READERS.get(part.name) if part.operator is Operator.CALL else None
    if aspect is None or aspect is (Aspect.LABELS if is_edge else Aspect.TYPE):
        return None
    return Read(place, variable.name, aspect)


def _labels_of(condition: Expression) -> tuple[str, tuple[str, ...]] | None:
    """The variable and the names of a condition such as `a:A OR a:B`."""
    tests: tuple[Expression, ...] = (condition,)
    if isinstance(condition, Operation) and condition.operator is Operator.OR:
        tests = condition.operands
    found = []
    for test in tests:
        match test:
            case Operation(operator=Operator.HAS_LABEL, operands=(Slot(name=name),)):
                found.append((name, test.name))
            case _:
                return None
    return (found[0][0], tuple(label for _, label in found)) if len(dict(found)) == 1 else None


def distribute(
    conditions: Iterable[Expression], variables: Mapping[str, Variable]
) -> list[Expression]:
    """Give each condition to the one variable that it reads. Return those that read several."""
    others = []
    given = [*dict.fromkeys(part for test in conditions for part in conjuncts(folded(test)))]
    for condition in [*given, *implied_bounds(given)]:
        labels = _labels_of(condition)
        if labels and not isinstance(node := variables[labels[0]], PatternEdge):
            node.labels.append(labels[1])
            continue
        condition = lowered(condition, variables)
        names = dict.fromkeys(read.variable for read in reads(condition)) or [next(iter(variables))]
        if len(names) > 1:
            others.append(condition)
        else:
            variables[next(iter(names))].conditions.append(condition)
    return others


def stage_of(
    source: Source,
    shape: Shape,
    demand: Demand | None,
    definition: Definition,
    optimizations: Optimization,
) -> SourceStage:
    """The stage of a matcher. The planner fills in its plan's columns later."""
    if source.procedure is not None:
        return _procedure_stage(source, source.procedure, shape, definition)
    nodes = [Variable(name) for name in source.nodes]
    edges = [replace(edge, conditions=[]) for edge in source.edges]
    is_path = source.kind is Kind.PATH
    match = [nodes[edges[0].src], nodes[edges[0].dst]] if is_path else [*nodes, *edges]
    variables = {variable.name: variable for variable in match}
    others = distribute(shape.conditions, variables)
    placed = replace(shape, conditions=[]).mapped(lambda value: lowered(folded(value), variables))
    placed.conditions = others if is_path else []
    plan = Plan(
        definition,
        source.kind,
        nodes,
        edges,
        {},
        match,
        guards=[] if is_path else others,
        optimizations=optimizations,
        shares_nodes=source.shares_nodes,
        is_range=source.is_range,
    )
    if is_path and source.is_set and Optimization.ONE_MARK in optimizations:
        plan = replace(plan, unread_end=_unread_end(plan, placed, demand.places if demand else ()))
    # One mark a node is less than look-ups for the other end would need.
    if demand is None or (plan.unread_end is not None and not demand.is_exact):
        return SourceStage(plan, placed)
    return _with_demand(plan, placed, demand)


def _unread_end(plan: Plan, shape: Shape, preferred: Collection[str]) -> int | None:
    read, (edge,) = {each.variable for each in reads(*shape.expressions)}, plan.edges
    if edge.src == edge.dst or plan.semantics == "isomorphism":  # The two ends are then compared.
        return None
    unread = [end for end in (edge.src, edge.dst) if plan.nodes[end].name not in read]
    return max(unread, key=lambda end: plan.nodes[end].name in preferred, default=None)


def _with_demand(plan: Plan, shape: Shape, demand: Demand) -> SourceStage:
    """Have a matcher test a join's demand: a search by two of its nodes, and a path by one end."""
    is_path, numbers = plan.kind is Kind.PATH, {node.name: at for at, node in enumerate(plan.nodes)}
    ends = dict.fromkeys(node.name for node in (plan.match if is_path else plan.nodes))
    names = [name for name in ends if name in demand.places][: 1 if is_path else 2]
    if not names:
        return SourceStage(plan, shape)
    first, *second = (Read(NOWHERE, name, Aspect.NUMBER) for name in names)
    anyone = Constant(NOWHERE, None)
    tests = [
        (first, anyone),
        *(pair for last in second for pair in ((anyone, last), (first, last))),
    ]
    conditions = plan.nodes[numbers[names[0]]].conditions if is_path else plan.guards
    conditions += [operation(NOWHERE, Operator.DEMANDED, *pair) for pair in tests]
    plan = replace(plan, demanded=tuple(numbers[name] for name in names))
    return SourceStage(
        plan, shape, demand._replace(places={name: demand.places[name] for name in names})
    )


def _procedure_stage(
    source: Source, procedure: Procedure, shape: Shape, definition: Definition
) -> SourceStage:
    aspects = dict(zip(source.nodes, procedure.columns.values(), strict=True))

    def rule(part: Expression) -> Expression | None:
        match part:
            case Operation(
                operator=Operator.CALL, name=Aspect.NUMBER.value, operands=(Slot(name=name),)
            ):
                return Read(NOWHERE, name, Aspect.NUMBER)
            case Slot(place, name) if name in aspects:
                return Read(place, name, aspects[name])
        return None

    placed = shape.mapped(lambda value: rewritten(value, rule))
    nodes = [*map(Variable.of, procedure.node_tests())]
    edges = [PatternEdge(SUBJECT, [procedure.types] if procedure.types else [])]
    match = [*map(Variable, source.nodes)]
    return SourceStage(
        Plan(definition, source.kind, nodes, edges, {}, match, procedure=procedure), placed
    )
