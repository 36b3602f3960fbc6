"""Turn the logical plan into the physical plan, by deciding where each part is computed.

Planning starts at the result, and asks each relation for its rows in a given shape. So no stage
keeps a value that nothing reads, and each condition and expression is pushed as far toward the
matchers as it can go.
"""

import math
from collections.abc import Collection, Iterable

from fyke import limits
from fyke.definition import Definition
from fyke.errors import QueryError
from fyke.language.folding import folded
from fyke.language.plan import sources
from fyke.language.plan.bounds import lower_bound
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
)
from fyke.language.plan.matcher_plan import Kind
from fyke.language.plan.physical import (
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
    Constant,
    Expression,
    Operation,
    Operator,
    Slot,
    operation,
    parts,
    rewritten,
    size_of,
    slots_of,
    substituted,
)

_MOST_GROWTH = 2000  # Parts. Past this, repeating a column's expression costs more than a stage.


def _within(conditions: Iterable[Expression], columns: Collection[str]) -> list[Expression]:
    return [test for test in conditions if all(name in columns for name in slots_of(test))]


def _known(relation: Relation) -> list[Expression]:
    """Conditions, on one column each, that all rows of the relation are known to pass."""
    match relation:
        case Map(input=rows, columns=columns, conditions=conditions):
            kept = [name for name, value in columns.items() if value == Slot(NOWHERE, name)]
            on_one = [test for test in conditions if len(slots_of(test)) == 1]
            return _within([*_known(rows), *on_one], kept)
        case Join(left=left, right=right, mode=mode):
            return _known(left) + (_known(right) if mode is JoinMode.INNER else [])
        case Group(input=rows, keys=keys, loose=loose):
            return _within(_known(rows), set(keys) - set(loose))
        case Unnest(input=rows) | Shared(input=rows):
            return _known(rows)
    return []


def _choices(relation: Relation, key: Expression) -> Constant | None:
    """The constant list that the key is unwound from, if there is one."""
    match relation:
        case Unnest(items=items, variable=variable) if key == Slot(NOWHERE, variable):
            fixed = folded(items)
            return fixed if isinstance(fixed, Constant) and type(fixed.value) is tuple else None
        case Unnest(input=rows) | Shared(input=rows) | Join(left=rows):
            return _choices(rows, key)
        case Map(input=rows, columns=columns) if isinstance(key, Slot):
            return _choices(rows, key) if columns.get(key.name) == key else None
    return None


class PhysicalPlanner:
    """`attached` names the nodes yielded by procedures of which more than the id is read."""

    def __init__(self, definition: Definition, attached: Collection[str] = ()) -> None:
        self._definition, self._attached = definition, attached
        self._shared: dict[Shared, Stage] = {}
        self._source_count = 0

    def stage(self, relation: Relation, shape: Shape) -> Stage:
        """A stage whose rows are those of the relation, in this shape."""
        match relation:
            case Unit():
                return MapStage(UnitStage(), [], shape)
            case Source():
                return self._source(relation, shape)
            case Map():
                return self._map(relation, shape)
            case Unnest(input=rows, items=items, variable=variable):
                pushed = _within(shape.conditions, columns_of(rows))
                rest = _without(shape, pushed)
                row = [name for name in slots_of(*rest.expressions, items) if name != variable]
                below = self.stage(rows, Shape([], as_they_are(row), pushed))
                return MapStage(below, row, rest, (variable, items))
            case Join():
                return self._join(relation, shape)
            case Group():
                return self._group(relation, shape)
            case Union(inputs=inputs):
                return UnionStage([self.stage(rows, shape) for rows in inputs])
            case Shared(input=rows):
                row = columns_of(rows)
                if relation not in self._shared:
                    self._shared[relation] = self.stage(rows, Shape(values=as_they_are(row)))
                return _reshaped(self._shared[relation], row, shape)

    def _source(self, source: Source, shape: Shape) -> Stage:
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
        return sources.stage_of(source, shape, self._definition)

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
            of_node.conditions = _within(shape.conditions, [node])
            right = self.stage(Source(Kind.SUBGRAPH, [node]), of_node)
            stage, row = JoinStage(left, right, JoinMode.INNER, 1), [*row, node]
        return MapStage(stage, row, shape)

    def _map(self, relation: Map, shape: Shape) -> Stage:
        columns = relation.columns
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
            return MapStage(self.stage(relation.input, below), row, shape)
        below = shape.mapped(lambda value: substituted(value, columns))
        below.conditions[:0] = relation.conditions
        return self.stage(relation.input, below)

    def _join(self, join: Join, shape: Shape) -> Stage:
        of_left, of_right = columns_of(join.left), columns_of(join.right)
        common = [name for name in of_left if name in of_right]
        is_inner = join.mode is JoinMode.INNER
        keys = [Key(Slot(NOWHERE, name), Form.BARE) for name in common]
        left = Shape([*keys], {}, _within(shape.conditions, of_left))
        right = Shape([*keys], {}, _within(shape.conditions, of_right) if is_inner else [])
        rest = _without(shape, [*left.conditions, *right.conditions])
        # What holds of one side's keys can narrow the other side too.
        right.conditions += (
            _within([*left.conditions, *_known(join.left)], common) if common else []
        )
        left.conditions += _within(_known(join.right), common) if common and is_inner else []
        for one, other in _equalities(rest.conditions if is_inner else [], of_left, of_right):
            if choices := _choices(join.left, one):
                right.conditions.append(operation(NOWHERE, Operator.IN, other, choices))
            for side, key in ((left, one), (right, other)):
                side.keys.append(Key(key, Form.COMPARED))
                side.conditions.append(
                    operation(NOWHERE, Operator.NOT, operation(NOWHERE, Operator.IS_NULL, key))
                )
        needed = slots_of(*rest.expressions)
        left.values = as_they_are([name for name in needed if name in of_left])
        right.values = as_they_are(
            [name for name in needed if name not in of_left and name != join.mark]
        )
        stage = JoinStage(
            self.stage(join.left, left), self.stage(join.right, right), join.mode, len(right.values)
        )
        return _reshaped(stage, [*left.values, *right.values, *filter(None, [join.mark])], rest)

    def _group(self, group: Group, shape: Shape) -> Stage:
        exact = set(group.keys) - set(group.loose)
        pushed = _within(shape.conditions, exact) if exact else []
        rest = _without(shape, pushed)
        needed = {*slots_of(*rest.expressions)}
        in_line = {
            name
            for name, call in group.aggregates.items()
            if call.operator is Operator.CALL_IN_LINE
        }
        needed |= in_line if needed & in_line else set()  # Each list's order needs the others.
        aggregates = {name: call for name, call in group.aggregates.items() if name in needed}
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
        stage = GroupStage(self.stage(group.input, below), has_keys, [*aggregates.values()], fewest)
        return _reshaped(stage, [*group.keys, *aggregates], rest)


def _without(shape: Shape, conditions: list[Expression]) -> Shape:
    taken = set(conditions)
    return Shape(shape.keys, shape.values, [test for test in shape.conditions if test not in taken])


def _reshaped(stage: Stage, row: list[str], shape: Shape) -> Stage:
    is_same = shape == Shape(values=as_they_are(row)) and list(shape.values) == row
    return stage if is_same else MapStage(stage, row, shape)


def _equalities(
    conditions: list[Expression], of_left: list[str], of_right: list[str]
) -> Iterable[tuple[Expression, Expression]]:
    """Yield the two sides of each condition that equates a left value with a right value."""
    for condition in conditions:
        if isinstance(condition, Operation) and condition.operator is Operator.EQUAL:
            for one, other in (condition.operands, condition.operands[::-1]):
                if _within([one], of_left) and _within([other], of_right):
                    yield one, other
