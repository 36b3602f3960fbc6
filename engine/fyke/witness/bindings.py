"""Witnesses for the queries whose rows are bindings, which are not stored.

The pattern is matched again, narrowed by all that the row says of its variables.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace

from fyke.errors import QueryError
from fyke.language import Plan, literals
from fyke.language.plan import Kind, PatternEdge
from fyke.language.syntax import (
    NOWHERE,
    Aspect,
    Constant,
    Expression,
    Operation,
    Operator,
    Read,
    reads,
)
from fyke.matchers import Context, matcher_for
from fyke.rows import Row, RowWriter
from fyke.store import Graph, Pin, Vocabulary
from fyke.views.matches import LIST, Matches
from fyke.witness.evidence import Evidence


def _is(expression: Expression, value: object) -> Iterator[Expression]:
    """A condition that holds wherever the expression has this value, if there is one to give."""
    if value is None:
        yield Operation(NOWHERE, Operator.IS_NULL, (expression,))
    elif isinstance(value, str | int | float | list):
        try:
            constant = Constant(NOWHERE, literals.read_parameter(value, NOWHERE))
        except QueryError:
            return
        yield Operation(NOWHERE, Operator.EQUAL, (expression, constant))


def _conditions(plan: Plan, column: Expression, value: object) -> Iterator[Expression]:
    edges = {edge.name: edge for edge in plan.edges}
    match column, value:
        case Read(variable=name, aspect=Aspect.PROPERTIES), dict(props):
            for key, own in props.items():
                yield from _is(Read(NOWHERE, name, Aspect.PROPERTY, key), own)
        case Read(variable=name, aspect=Aspect.ITSELF), dict(fields) if name in edges:
            yield from _is(Read(NOWHERE, name, Aspect.ID), fields.get("id"))
            yield from _is(Read(NOWHERE, name, Aspect.TYPE), fields.get("type"))
            yield from _ends_of(plan, edges[name], fields.get("src"), fields.get("dst"))
        case _ if len({read.variable for read in reads(column)}) == 1:
            yield from _is(column, value)


def _ends_of(plan: Plan, edge: PatternEdge, src: object, dst: object) -> Iterator[Expression]:
    for end, value in ((edge.src, src), (edge.dst, dst)):
        read = Read(NOWHERE, plan.nodes[end].name, Aspect.ID)
        options = [*_is(read, value)] if edge.directed else [*_is(read, src), *_is(read, dst)]
        if options:
            yield options[0] if len(options) == 1 else Operation(NOWHERE, Operator.OR, (*options,))


def _narrowed(plan: Plan, row: Row) -> Plan:
    copies = {each.name: replace(each, conditions=[*each.conditions]) for each in plan.nodes}
    edges = [replace(edge, conditions=[*edge.conditions]) for edge in plan.edges]
    copies |= {edge.name: edge for edge in edges}
    for name, column in plan.columns.items():
        for condition in _conditions(plan, column, row[name]):
            copies[reads(condition)[0].variable].conditions.append(condition)
    nodes, match = ([copies[each.name] for each in own] for own in (plan.nodes, plan.match))
    return replace(plan, nodes=nodes, edges=edges, match=match)


def find_binding(
    plan: Plan, row: Row, graph: Graph, pin: Pin, evidence: Evidence
) -> Generator[None, None, bool]:
    """Add a match that gives the row, and say whether there is one. Yields between slices."""
    plan, vocabulary, matches = _narrowed(plan, row), Vocabulary(graph), Matches(wanted=LIST)
    matcher = matcher_for(plan, Context(graph.store, vocabulary, most_marks=0, once=True))
    writer = RowWriter(plan.columns, plan.match, graph.store, vocabulary)
    matches.make_room()
    while not matcher.build(pin.stamp, matches):
        yield
        matches.make_room()
    listing, done = matcher.listing(), False
    while not done:
        matches.make_room()
        done = listing.read(pin.stamp, matches)
        writer.write(matches, last=True)
        if row in (rows := writer.take_rows().values()):
            start = matches.found[rows.index(row)].start
            numbers = matches.elements.array()[start : start + len(plan.match)].tolist()
            if plan.kind is Kind.PATH:
                evidence.walk(plan.edges[0].walk, numbers[0], numbers[1:])
            else:
                evidence.add(numbers[: len(plan.nodes)], numbers[len(plan.nodes) :])
            return True
        yield
    return False
