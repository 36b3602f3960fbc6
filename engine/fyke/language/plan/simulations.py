"""Plan a simulation: one pattern, conditions on one variable each, and node variables returned."""

from dataclasses import replace

from fyke.definition import Definition
from fyke.errors import QueryError
from fyke.language.bind.binder import Binder
from fyke.language.clauses import Call, Element, Match, Query
from fyke.language.plan import patterns, sources
from fyke.language.plan.matcher_plan import Kind, PatternEdge, Plan, Variable, distances_from
from fyke.language.syntax import (
    NOWHERE,
    Aspect,
    Expression,
    Pick,
    Place,
    Read,
    Slot,
    Subquery,
    parts,
)

PATH_SEMANTICS = '"simulation" and "dual_simulation" take it'
_BINDINGS = '"distinct_edges", "isomorphism" and "homomorphism" take it'


def _refusal(place: Place, construct: str) -> QueryError:
    return place.error(f"{construct} is not supported under a simulation; {_BINDINGS}")


def _only_match(query: Query, semantics: str) -> None:
    """Refuse any query that is more than one plain `MATCH` and a `RETURN`."""
    (part, *_), unions = query.parts, query.unions
    for place, _ in unions:
        raise _refusal(place, "UNION")
    for at, clause in enumerate(part.clauses):
        if isinstance(clause, Call):
            raise clause.place.error(
                f"CALL is not supported under {semantics}; leave semantics out"
            )
        if at > 0 or not isinstance(clause, Match) or clause.optional:
            raise _refusal(clause.place, "any clause but one MATCH and RETURN")
        for path in clause.paths:
            if name := path.variable or next(
                (e.variable for e in path.elements if e.hops and e.variable), None
            ):
                raise _refusal(name.place, "a variable on a path")
    if part.returns and (part.returns.distinct or not part.clauses):
        raise _refusal(part.returns.place, "RETURN DISTINCT, or RETURN alone,")


def _edge(element: Element, left: int, right: int, semantics: str) -> PatternEdge:
    edge = patterns.edge_of(element, element.slot, left, right)
    if semantics == "strong_simulation" and (element.hops or element.expression):
        place = (
            element.hops.place
            if element.hops
            else replace(element.place, start=element.place.stop - 1)
        )
        construct = "a variable-length path" if element.hops else "a path expression"
        raise place.error(f"{construct} is not supported under {semantics}; {PATH_SEMANTICS}")
    if element.hops:
        edge.hops = element.hops.least, element.hops.most
    patterns.check_states(element, edge.walk, capped=True)
    return edge


def plan_simulation(definition: Definition, query: Query) -> Plan:
    _only_match(query, definition.semantics)
    binder = Binder(definition.semantics)
    (match, *_), scope = binder.bind(query.parts[0])
    assert isinstance(match, Match)
    numbers: dict[str, int] = {}
    edges: list[PatternEdge] = []
    for path in match.paths:
        for at, element in enumerate(path.elements[::2]):
            right = numbers.setdefault(element.slot, len(numbers))
            patterns.check_size(element, len(numbers), 0)
            if at > 0:
                left, written = path.elements[2 * at - 2 : 2 * at]
                edges.append(_edge(written, numbers[left.slot], right, definition.semantics))
                patterns.check_size(written, 0, len(edges))
    nodes = [*map(Variable, numbers)]
    _constrain(match, {variable.name: variable for variable in [*nodes, *edges]}, binder)

    connected = distances_from(0, edges)
    for first in (path.elements[0] for path in match.paths):
        if definition.semantics == "strong_simulation" and numbers[first.slot] not in connected:
            raise first.place.error(
                f"a pattern in separate parts is not supported under strong_simulation; "
                f"{PATH_SEMANTICS}"
            )
    returns = query.parts[0].returns
    for column in returns.columns if returns else ():
        value = column.expression
        if not isinstance(value, Slot) or scope[column.name] not in numbers:
            raise _refusal(value.place, "returning anything but a node variable")
    returned = {name: numbers[slot] for name, slot in scope.items() if slot in numbers}
    columns = _columns(definition, list(returned), len(edges))
    return Plan(
        definition, Kind.SIMULATION, nodes, edges, columns, [*map(Variable, columns)], returned
    )


def _constrain(match: Match, variables: dict[str, Variable], binder: Binder) -> None:
    # A path is one variable here, and its inline properties are asked of each of its edges.
    paths = [
        replace(path, elements=tuple(replace(element, hops=None) for element in path.elements))
        for path in match.paths
    ]
    match = replace(match, paths=tuple(paths))
    conditions = [*patterns.conditions_of(match, binder.declare, binder.origins)]
    for part in parts(*conditions):
        if isinstance(part, Subquery):
            raise _refusal(part.place, part.kind.value)
    for condition in sources.distribute(conditions, variables):
        raise _refusal(condition.place, "a condition on more than one variable")


def _columns(definition: Definition, returned: list[str], edge_count: int) -> dict[str, Expression]:
    """A simulation's columns. Its matcher gives one number for each, in this order."""
    if definition.semantics == "strong_simulation":
        return {name: Read(NOWHERE, name, Aspect.MEMBERS) for name in returned}
    if definition.result_graph:
        ends = {name: Read(NOWHERE, name, Aspect.ITSELF) for name in ("src", "dst")}
        return {"edge": Pick(NOWHERE, "edge", tuple(range(edge_count))), **ends}
    node = Read(NOWHERE, "node", Aspect.ITSELF)
    return {"var": Pick(NOWHERE, "var", tuple(returned)), "node": node}
