"""Find equivalent patterns, which one search can serve, and plan that search.

Patterns are equivalent if they are the same but for one constant, edge type or label. That
difference is their selector: a value of each match, and how it must compare with a constant. The
union plan has a condition that every match of any of them passes, and yields the selector's value
as a last column.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, cast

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
    parts,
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
    signatures = [_signature(variable) for variable in plan.match]
    rest = definition.semantics, definition.index, definition.window
    rest_text = _digest(
        rest, [*plan.columns], [*map(_text, [*plan.columns.values(), *plan.guards])]
    )
    found = []
    for place, variable in enumerate(plan.match):
        possible = _selectors_of(variable, place, has_window=bool(definition.window))
        for selector in islice(possible, _MOST_SELECTORS):
            widened = _signature(_widened(variable, selector, Constant(NOWHERE, None)))
            kind = (
                selector.position,
                selector.is_name,
                selector.operator,
                isinstance(selector.constant, str),
            )
            digest = _digest(
                signatures[:place],
                widened,
                signatures[place + 1 :],
                _text(selector.value),
                kind,
                rest_text,
            )
            found.append(selector._replace(equivalence=digest))
    return found


def _digest(*parts: object) -> str:
    """Hash the parts, since a parameter can make their text very long."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _text(expression: Expression) -> str:
    """Spell out what an expression computes, leaving out where it was written."""
    match expression:
        case Operation(operator=operator, name=name, operands=operands):
            return f"{operator.name} {name!r}({', '.join(map(_text, operands))})"
        case Constant(spelled=spelled):
            return spelled
    return repr(replace(expression, place=NOWHERE))


def _signature(variable: Variable) -> str:
    ends = (
        (variable.src, variable.dst, variable.directed) if isinstance(variable, PatternEdge) else ()
    )
    return _digest(variable.name, ends, variable.labels, [*map(_text, variable.conditions)])


def _selectors_of(variable: Variable, place: int, *, has_window: bool) -> Iterator[Selector]:
    is_edge = isinstance(variable, PatternEdge)
    for position, names in enumerate(variable.labels):
        if len(names) == 1 and not (is_edge and has_window):  # A query counts its own late edges.
            read = Read(NOWHERE, variable.name, Aspect.TYPE if is_edge else Aspect.LABELS)
            yield Selector("", place, position, True, read, Operator.EQUAL, names[0])
    for position, condition in enumerate(variable.conditions):
        if isinstance(condition, Operation) and condition.operator in MIRRORED:
            (value, bound), operator = condition.operands, condition.operator
            if isinstance(value, Constant):
                value, bound, operator = bound, value, MIRRORED[operator]
            if isinstance(bound, Constant) and type(bound.value) in (str, int, float):
                constant = cast(str | float, bound.value)
                yield Selector("", place, position, False, value, operator, constant)


def _widened(variable: Variable, selector: Selector, condition: Expression) -> Variable:
    labels, conditions = list(variable.labels), list(variable.conditions)
    if selector.is_name:
        del labels[selector.position]
        conditions.insert(0, condition)
    else:
        conditions[selector.position] = condition
    return replace(variable, labels=labels, conditions=conditions)


def _union_condition(
    selector: Selector, constants: Sequence[str | float], place: Place
) -> Expression:
    value, operator = selector.value, selector.operator
    if operator is not Operator.EQUAL:
        is_floor = operator in (Operator.GREATER, Operator.AT_LEAST)
        return operation(
            place, operator, value, Constant(NOWHERE, constants[0 if is_floor else -1])
        )
    choices = Constant(NOWHERE, tuple(constants))
    if not (selector.is_name and isinstance(value, Read) and value.aspect is Aspect.LABELS):
        return operation(NOWHERE, Operator.IN, value, choices)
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


def counterparts(plan: Plan, other: Plan) -> dict[Place, Place]:
    """Map the place of each part of a plan's conditions to its place in an equivalent plan."""
    places: dict[Place, Place] = {}
    for variable, twin in zip(plan.match, other.match, strict=True):
        for pair in zip(variable.conditions, twin.conditions, strict=True):
            ours, theirs = (
                [part.place for part in parts(condition) if not isinstance(part, Constant)]
                for condition in pair
            )
            places.update(zip(ours, theirs, strict=True))
    return places
