"""Find equivalent patterns, which one search can serve, and plan that search.

Patterns are equivalent if their canonical forms differ only in one constant, edge type or label.
That difference is their selector: a value of each match, and how it must compare with a constant.
The union plan has a condition that every match of any of them passes, and yields the selector's
value as a last column.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, cast

from fyke.language.plan.bounds import is_implied
from fyke.language.plan.canonical import digest, speller_for
from fyke.language.plan.matcher_plan import Kind, PatternEdge, Plan, Variable, distances_from
from fyke.language.syntax import (
    MIRRORED,
    NOWHERE,
    Aspect,
    Constant,
    Expression,
    Operation,
    Operator,
    Place,
    Read,
    Slot,
    for_any,
    may_fail,
    operation,
)

_MOST_SELECTORS = 16  # For each variable. Each costs a digest of all its conditions.


class Selector(NamedTuple):
    """A match belongs to a query if `value operator constant` holds, for any item of a list."""

    equivalence: str  # A digest, equal for plans that differ only in this selector's constant.
    place: int  # The variable's index in the match.
    position: int  # The index among the variable's conditions, or among its labels if `is_name`.
    is_name: bool
    value: Expression
    operator: Operator
    constant: str | float


def selectors(plan: Plan) -> list[Selector]:
    """Each way in which an equivalent plan might differ from this one."""
    definition = plan.definition
    if plan.kind is not Kind.SUBGRAPH or definition.index in ("dcs", "recompute"):
        return []
    if len(distances_from(0, plan.edges)) < len(plan.nodes):  # Separate parts need an index.
        return []
    speller = speller_for(plan)

    def signature(variable: Variable) -> str:
        return digest(speller.variable(variable))

    signatures = [*map(signature, plan.match)]
    rest = plan.semantics, plan.optimizations, definition.index, definition.window
    columns = {name: speller.text(value) for name, value in plan.columns.items()}
    rest_text = digest(rest, columns, speller.conditions(plan.guards))
    found = []
    for place, variable in enumerate(plan.match):
        possible = _selectors_of(variable, place, has_window=bool(definition.window))
        for selector in islice(possible, _MOST_SELECTORS):
            widened = signature(_widened(variable, selector, Constant(NOWHERE, None)))
            kind = (
                selector.position,
                selector.is_name,
                selector.operator,
                isinstance(selector.constant, str),
            )
            form = digest(
                signatures[:place],
                widened,
                signatures[place + 1 :],
                speller.text(selector.value),
                kind,
                rest_text,
            )
            found.append(selector._replace(equivalence=form))
    return found


def compared_with_constant(
    condition: Expression,
) -> tuple[Expression, Operator, str | float, Place] | None:
    """Read a condition as `value operator constant`, and also return the constant's place."""
    if isinstance(condition, Operation) and condition.operator in MIRRORED:
        (value, bound), operator = condition.operands, condition.operator
        if isinstance(value, Constant):
            value, bound, operator = bound, value, MIRRORED[operator]
        if isinstance(bound, Constant) and type(bound.value) in (str, int, float):
            return value, operator, cast(str | float, bound.value), bound.place
    return None


def _selectors_of(variable: Variable, place: int, *, has_window: bool) -> Iterator[Selector]:
    is_edge = isinstance(variable, PatternEdge)
    for position, names in enumerate(variable.labels):
        if len(names) == 1 and not (is_edge and has_window):  # A query counts its own late edges.
            read = Read(NOWHERE, variable.name, Aspect.TYPE if is_edge else Aspect.LABELS)
            yield Selector("", place, position, True, read, Operator.EQUAL, names[0])
    for position, condition in enumerate(variable.conditions):
        if not is_implied(condition) and (found := compared_with_constant(condition)):
            yield Selector("", place, position, False, *found[:3])


def _widened(variable: Variable, selector: Selector, condition: Expression) -> Variable:
    labels, conditions = list(variable.labels), list(variable.conditions)
    if selector.is_name:
        del labels[selector.position]
        conditions.insert(0, condition)
    else:
        conditions[selector.position] = condition
    return replace(variable, labels=labels, conditions=conditions)


def union_condition(
    value: Expression, operator: Operator, constants: Sequence[str | float], place: Place
) -> Expression:
    """The condition that `value operator constant` holds for any of some constants, in order."""
    if operator is Operator.EQUAL:
        return operation(place, Operator.IN, value, Constant(NOWHERE, tuple(constants)))
    is_floor = operator in (Operator.GREATER, Operator.AT_LEAST)
    return operation(place, operator, value, Constant(NOWHERE, constants[0 if is_floor else -1]))


def _union_condition(
    selector: Selector, constants: Sequence[str | float], place: Place
) -> Expression:
    value, choices = selector.value, Constant(NOWHERE, tuple(constants))
    if not (selector.is_name and isinstance(value, Read) and value.aspect is Aspect.LABELS):
        return union_condition(value, selector.operator, constants, place)
    label = Slot(NOWHERE, "a label of the union")
    return for_any(NOWHERE, label, value, operation(NOWHERE, Operator.IN, label, choices))


def union_plan(plan: Plan, selector: Selector, constants: Sequence[str | float]) -> Plan:
    """The plan that finds the matches of equivalent plans, given their constants in order."""
    match = list(plan.match)
    conditions = match[selector.place].conditions
    place = NOWHERE if selector.is_name else conditions[selector.position].place
    condition = _union_condition(selector, constants, place)
    match[selector.place] = _widened(match[selector.place], selector, condition)
    nodes, edges = match[: len(plan.nodes)], cast(list[PatternEdge], match[len(plan.nodes) :])
    columns = {str(at): value for at, value in enumerate([*plan.columns.values(), selector.value])}
    return replace(plan, nodes=nodes, edges=edges, match=match, columns=columns)


def fail_alike(plan: Plan, selector: Selector) -> bool:
    """Whether a condition that fails for one of the equivalent plans fails for all.

    That is so if only the selector can fail, since it decides what else a search evaluates.
    """
    others = [
        condition
        for place, variable in enumerate(plan.match)
        for position, condition in enumerate(variable.conditions)
        if selector.is_name or (place, position) != (selector.place, selector.position)
    ]
    return not may_fail(*others, *plan.guards)
