"""Turn the logical plan into the physical plan, by deciding where each part is computed.

Planning starts at the result, and asks each relation for its rows in a given shape. So no stage
keeps a value that nothing reads, and each condition and expression is pushed as far toward the
matchers as it can go. A join's demand goes down to the matchers of its right side in the same way.
"""

import math
from collections.abc import Collection
from dataclasses import replace

from fyke import limits
from fyke.definition import Definition
from fyke.errors import QueryError
from fyke.language.plan import sources
from fyke.language.plan.bounds import lower_bound
from fyke.language.plan.facts import within
from fyke.language.plan.joins import JoinShapes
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
    renamed,
)
from fyke.language.plan.matcher_plan import Kind
from fyke.language.plan.optimizations import Optimization
from fyke.language.plan.physical import (
    Demand,
    Form,
    GroupStage,
    JoinStage,
    Key,
    MapStage,
    Shape,
    Stage,
    UnionStage,
    UnitStage,
)
from fyke.language.syntax import (
    NOWHERE,
    Aspect,
    Expression,
    Operation,
    Operator,
    Slot,
    parts,
    rewritten,
    size_of,
    slots_of,
    substituted,
)

_MOST_GROWTH = 2000  # Parts. Past this, repeating a column's expression costs more than a stage.


class PhysicalPlanner:
    """`nodes` are the variables that hold nothing but a node.

    `attached` names the nodes yielded by procedures of which more than the id is read.
    """

    def __init__(
        self,
        definition: Definition,
        optimizations: Optimization,
        nodes: Collection[str],
        attached: Collection[str],
    ) -> None:
        self._definition, self._optimizations = definition, optimizations
        self._nodes, self._attached = nodes, attached
        self._shared: dict[Shared, Stage] = {}
        self._source_count = 0

    def stage(self, relation: Relation, shape: Shape, demand: Demand | None = None) -> Stage:
        """A stage with the relation's rows in this shape. It may leave out any not in demand."""
        match relation:
            case Unit():
                return MapStage(UnitStage(), [], shape)
            case Source():
                return self._source(relation, shape, demand)
            case Map():
                return self._map(relation, shape, demand)
            case Unnest(input=rows, items=items, variable=variable):
                pushed = within(shape.conditions, columns_of(rows))
                rest = shape.without(pushed)
                row = [name for name in slots_of(*rest.expressions, items) if name != variable]
                demand = _narrowed(demand, {name: name for name in columns_of(rows)})
                below = self.stage(rows, Shape([], as_they_are(row), pushed), demand)
                return MapStage(below, row, rest, (variable, items))
            case Join():
                return self._join(relation, shape, demand)
            case Group():
                return self._group(relation, shape, demand)
            case Union(inputs=inputs):
                return UnionStage([self.stage(rows, shape, demand) for rows in inputs])
            case Shared(input=rows):
                row = columns_of(rows)
                if relation not in self._shared:
                    self._shared[relation] = self.stage(rows, Shape(values=as_they_are(row)))
                return _reshaped(self._shared[relation], row, shape)

    def _source(self, source: Source, shape: Shape, demand: Demand | None) -> Stage:
        if attached := [
            name for name in source.nodes if name in self._attached and source.procedure
        ]:
            # A procedure's matcher gives only ids, so the rest of a node comes from a join.
            return self._attach(source, attached, shape)
        self._source_count += 1
        if self._source_count > limits.MAX_PATTERNS:
            raise QueryError(
                f"the query has more than {limits.MAX_PATTERNS} patterns; shorten its ranges"
            )
        return sources.stage_of(source, shape, demand, self._definition, self._optimizations)

    def _attach(self, source: Source, nodes: list[str], shape: Shape) -> Stage:
        row = [f"{name}, bare" if name in nodes else name for name in source.nodes]
        values = as_they_are(row)
        # Only a source can tell its elements' numbers, which a witness asks for.
        numbers = {
            part: f"{part.operands[0].name}, numbered"
            for part in parts(*shape.expressions)
            if isinstance(part, Operation)
            and part.name == Aspect.NUMBER.value
            and part.operator is Operator.CALL
            and isinstance(part.operands[0], Slot)
        }
        hidden = dict(zip(source.nodes, values.values(), strict=True))
        values |= {name: substituted(part, hidden) for part, name in numbers.items()}
        slots: dict[Expression, Expression] = {
            part: Slot(NOWHERE, name) for part, name in numbers.items()
        }
        shape = shape.mapped(lambda value: rewritten(value, slots.get))
        stage = self.stage(
            Source(source.kind, row, procedure=source.procedure), Shape(values=values)
        )
        row = list(values)
        for node in nodes:
            bare = Slot(NOWHERE, f"{node}, bare")
            left = MapStage(stage, row, Shape([Key(bare, Form.BARE)], as_they_are(row)))
            of_node = Shape([Key(Slot(NOWHERE, node), Form.BARE)], as_they_are([node]))
            of_node.conditions = within(shape.conditions, [node])
            right = self.stage(Source(Kind.SUBGRAPH, [node]), of_node)
            stage, row = JoinStage(left, right, JoinMode.INNER, 1), [*row, node]
        return MapStage(stage, row, shape)

    def _map(self, relation: Map, shape: Shape, demand: Demand | None) -> Stage:
        columns, demand = relation.columns, _narrowed(demand, renamed(relation.columns))
        uses = [part.name for part in parts(*shape.expressions) if isinstance(part, Slot)]
        used = [columns[name] for name in uses if name in columns]
        growth = sum(size_of(value) - 1 for value in used)
        growth -= sum(size_of(value) - 1 for value in columns.values())
        deepest = sum(
            max((value.depth for value in values if isinstance(value, Operation)), default=0)
            for values in (used, shape.expressions)
        )
        if growth > _MOST_GROWTH or deepest > 2 * limits.MAX_EXPRESSION_DEPTH:
            row = list(slots_of(*shape.expressions))
            below = Shape([], {name: columns[name] for name in row}, [*relation.conditions])
            return MapStage(self.stage(relation.input, below, demand), row, shape)
        below = shape.mapped(lambda value: substituted(value, columns))
        below.conditions[:0] = relation.conditions
        return self.stage(relation.input, below, demand)

    def _join(self, join: Join, shape: Shape, demand: Demand | None) -> Stage:
        sides = JoinShapes(join, shape, self._nodes, self._optimizations)
        of_left = _narrowed(demand, {name: name for name in columns_of(join.left)})
        if sides.only_gives_origins:
            keys = Group(filtered(join.left, sides.left.conditions), (sides.looked_up[0],))
            origins = Demand(
                self.stage(keys, Shape(sides.left.keys), of_left), {keys.keys[0]: 0}, True
            )
            conditions = [*sides.right.conditions, *sides.rest.conditions]
            return self.stage(join.right, replace(sides.rest, conditions=conditions), origins)
        left = self.stage(join.left, sides.left, of_left)
        if sides.looked_up:
            demand = Demand(left, {name: at for at, name in enumerate(sides.looked_up)})
        elif join.mode is not JoinMode.INNER:
            demand = None
        of_right = _narrowed(demand, {name: name for name in columns_of(join.right)})
        stage = sides.stage(left, self.stage(join.right, sides.right, of_right))
        return _reshaped(stage, sides.row, sides.rest)

    def _group(self, group: Group, shape: Shape, demand: Demand | None) -> Stage:
        exact = set(group.keys) - set(group.loose)
        pushed = within(shape.conditions, exact) if exact else []
        rest = shape.without(pushed)
        needed = {*slots_of(*rest.expressions)}
        in_line = {
            name
            for name, call in group.aggregates.items()
            if call.operator is Operator.CALL_IN_LINE
        }
        needed |= in_line if needed & in_line else set()  # Each list's order needs the others.
        aggregates = {name: call for name, call in group.aggregates.items() if name in needed}
        row, names = as_they_are([*group.keys, *aggregates]), [*rest.values]
        is_renaming = [*rest.values.values()] == [*row.values()] and not rest.keys
        if is_renaming and not rest.conditions and names[: len(group.keys)] == [*group.keys]:
            aggregates = dict(zip(names[len(group.keys) :], aggregates.values(), strict=True))
            rest = Shape(values=as_they_are(names))
        below = Shape(
            [
                Key(Slot(NOWHERE, key), Form.LOOSE if key in group.loose else Form.WHOLE, key)
                for key in group.keys
            ],
            {name: call.operands[0] for name, call in aggregates.items()},
            pushed,
        )
        has_keys = bool(group.keys) or not group.aggregates
        counts = [Slot(NOWHERE, name) for name, call in aggregates.items() if call.name == "count"]
        fewest = max(1, math.ceil(lower_bound(counts, rest.conditions)))
        rows = self.stage(group.input, below, _narrowed(demand, {key: key for key in group.keys}))
        stage = GroupStage(rows, group.keys, has_keys, [*aggregates.values()], fewest)
        return _reshaped(stage, [*group.keys, *aggregates], rest)


def _narrowed(demand: Demand | None, names: dict[str, str]) -> Demand | None:
    """The demand on an input, given the variable that each column takes from it."""
    places = (
        {names[name]: at for name, at in demand.places.items() if name in names} if demand else {}
    )
    return demand._replace(places=places) if demand and places else None


def _reshaped(stage: Stage, row: list[str], shape: Shape) -> Stage:
    is_same = shape == Shape(values=as_they_are(row)) and list(shape.values) == row
    return stage if is_same else MapStage(stage, row, shape)
