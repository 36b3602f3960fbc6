"""Trace why a row holds, for the queries whose matchers keep no proof of it.

The query runs once more, narrowed by the row's values, and with one more column. That column holds
the row's reasons: the matches that the row rests on, in nested lists. Each match is a map with the
number of its source and the numbers of its elements.
"""

from collections.abc import Iterator
from typing import Any

from fyke.definition import Definition
from fyke.errors import QueryError
from fyke.language import QueryPlan
from fyke.language.bind import types
from fyke.language.bind.binder import Binder
from fyke.language.parse import literals
from fyke.language.plan.logical import (
    Group,
    Join,
    JoinMode,
    Map,
    Relation,
    Shared,
    Source,
    Union,
    Unit,
    Unnest,
    as_they_are,
    columns_of,
    filtered,
)
from fyke.language.plan.matcher_plan import Kind
from fyke.language.plan.optimizations import NONE, Optimization, allowed_by
from fyke.language.plan.planner import logical_plan, physical_plan
from fyke.language.syntax import NOWHERE, Aspect, Constant, Expression, Operator, Slot, operation
from fyke.rows import Row

# A rewrite of the logical plan would lose matches that a row rests on.
_PHYSICAL = Optimization.LOOK_UPS | Optimization.INTERVAL_JOINS | Optimization.TIME_ORDER
_EDGE_PARTS = {"src": "startnode", "dst": "endnode", "type": "type", "id": "id"}


def _made(operator: Operator, *operands: Expression | str, name: str = "") -> Expression:
    parts = (Slot(NOWHERE, part) if isinstance(part, str) else part for part in operands)
    return operation(NOWHERE, operator, *parts, name=name)


def _appended(reasons: str, more: str) -> Expression:
    """Append to a list of reasons. Nested pairs would grow too deep over a chain of joins."""
    return _made(Operator.ADD, reasons, _made(Operator.LIST, more))


def _narrowing(column: Expression, value: Any, *, is_edge: bool = False) -> Iterator[Expression]:
    """Yield conditions that hold in every row where a column has this value."""
    if value is None:
        yield _made(Operator.IS_NULL, column)
    elif isinstance(value, str | int | float):
        try:
            yield _made(Operator.EQUAL, column, literals.expression_of(value, NOWHERE))
        except QueryError:
            yield Constant(NOWHERE, False)
    elif isinstance(value, dict) and is_edge:
        for key, function in _EDGE_PARTS.items():
            yield from _narrowing(_made(Operator.CALL, column, name=function), value.get(key))


class Tracer:
    def __init__(self, definition: Definition, row: Row) -> None:
        relation, columns, binder, _ = logical_plan(definition, NONE)
        self._binder: Binder = binder
        self._traced: dict[Relation, tuple[Relation, str]] = {}
        self.sources: list[Source] = []
        self.column = "#" * (1 + max(map(len, columns), default=0))
        conditions = [
            condition
            for name, slot in columns.items()
            for condition in _narrowing(
                Slot(NOWHERE, slot), row[name], is_edge=binder.types[slot] is types.EDGE
            )
        ]
        traced, why = self._trace(filtered(relation, conditions))
        self.plan: QueryPlan = physical_plan(
            definition,
            traced,
            columns | {self.column: why},
            binder,
            _PHYSICAL & allowed_by(definition),
        )

    def matches_in(self, reasons: Any) -> Iterator[tuple[Source, list[int]]]:
        pending = [reasons]
        while pending:
            if isinstance(part := pending.pop(), dict):
                yield self.sources[part["source"]], part["numbers"]
            else:
                pending += reversed(part or [])

    def _trace(self, relation: Relation) -> tuple[Relation, str]:
        """Return the same rows with a column for their reasons, and the name of that column."""
        if relation not in self._traced:
            why = self._binder.declare("", types.ANY)
            self._traced[relation] = self._with_reasons(relation, why), why
        return self._traced[relation]

    def _with_reasons(self, relation: Relation, why: str) -> Relation:
        same = as_they_are(columns_of(relation))
        match relation:
            case Unit():
                return Map(relation, {why: Constant(NOWHERE, ())})
            case Source():
                return Map(relation, same | {why: self._match_of(relation)})
            case Union(inputs=inputs):
                traced = map(self._trace, inputs)
                maps = (Map(rows, same | {why: Slot(NOWHERE, name)}) for rows, name in traced)
                return Union(tuple(maps))
            case Join():
                return self._join(relation, why)
        rows, reasons = self._trace(relation.input)
        passed: dict[str, Expression] = {why: Slot(NOWHERE, reasons)}
        match relation:
            case Map(columns=columns, conditions=conditions):
                return Map(rows, columns | passed, conditions)
            case Unnest(items=items, variable=variable):
                return Map(Unnest(rows, items, variable), same | passed)
            case Group(keys=keys, aggregates=aggregates, loose=loose):
                # An aggregate rests on all of its rows, and a distinct row on any one.
                function = "collect" if aggregates else "min"
                gathered = operation(NOWHERE, Operator.CALL, passed[why], name=function)
                groups = Group(rows, keys, aggregates | {why: gathered}, loose)
                # With an aggregate and no keys there is always a row, which DISTINCT has not.
                is_some = _made(Operator.NOT, _made(Operator.IS_NULL, why))
                return groups if keys or aggregates else filtered(groups, [is_some])
            case Shared():
                return Shared(Map(rows, same | passed))

    def _match_of(self, source: Source) -> Expression:
        names = columns_of(source)
        if source.kind is Kind.PATH:
            names = [source.nodes[end] for end in (source.edges[0].src, source.edges[0].dst)]
        numbers = (_made(Operator.CALL, name, name=Aspect.NUMBER.value) for name in names)
        match = Constant(NOWHERE, "numbers"), _made(Operator.LIST, *numbers)
        origin = Constant(NOWHERE, "source"), Constant(NOWHERE, len(self.sources))
        self.sources.append(source)
        return _made(Operator.MAP, *match, *origin)

    def _join(self, join: Join, why: str) -> Relation:
        (left, of_left), (right, of_right) = self._trace(join.left), self._trace(join.right)
        columns = as_they_are(columns_of(join)) | {why: _appended(of_left, of_right)}
        if join.mode is not JoinMode.MARK:
            return Map(Join(left, right, join.mode), columns)
        first = self._binder.declare("", types.ANY)
        least = operation(NOWHERE, Operator.CALL, Slot(NOWHERE, of_right), name="min")
        right = Group(right, tuple(columns_of(join.right)), {first: least})
        columns[join.mark] = _made(Operator.NOT, _made(Operator.IS_NULL, first))
        columns[why] = _appended(of_left, first)
        return Map(Join(left, right, JoinMode.OUTER), columns)
