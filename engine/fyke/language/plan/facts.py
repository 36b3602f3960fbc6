"""What is certain of a relation's rows, whatever the graph. Each answer of no means "not known"."""

from collections.abc import Collection, Iterable, Iterator

from fyke.language.plan.logical import (
    Group,
    Join,
    JoinMode,
    Map,
    Relation,
    Shared,
    Source,
    Union,
    Unnest,
    columns_of,
    common_columns,
    renamed,
)
from fyke.language.plan.matcher_plan import Kind
from fyke.language.syntax import (
    MIRRORED,
    NOWHERE,
    Constant,
    Expression,
    Operation,
    Operator,
    Slot,
    parts,
    slots_of,
)

_KEEP_NULLS = *MIRRORED, Operator.UNEQUAL, Operator.PROPERTY, Operator.HAS_LABEL, Operator.NOT


def within(conditions: Iterable[Expression], columns: Collection[str]) -> list[Expression]:
    return [test for test in conditions if all(name in columns for name in slots_of(test))]


def equalities(
    conditions: Iterable[Expression], of_left: Collection[str], of_right: Collection[str]
) -> Iterator[tuple[Expression, Expression]]:
    """Yield the two sides of each condition that equates a left value with a right value."""
    for condition in conditions:
        if isinstance(condition, Operation) and condition.operator is Operator.EQUAL:
            for one, other in (condition.operands, condition.operands[::-1]):
                if within([one], of_left) and within([other], of_right):
                    yield one, other


def has_fixed_divisors(*expressions: Expression) -> bool:
    """Whether every divisor is a constant, so that no condition can be there to keep it from 0."""
    return all(
        isinstance(part.operands[1], Constant)
        for part in parts(*expressions)
        if isinstance(part, Operation) and part.operator in (Operator.DIVIDE, Operator.REMAINDER)
    )


def known_conditions(relation: Relation) -> list[Expression]:
    """Conditions, on one column each, that all rows of the relation pass."""
    match relation:
        case Map(input=rows, columns=columns, conditions=conditions):
            kept = [name for name, value in columns.items() if value == Slot(NOWHERE, name)]
            on_one = [test for test in conditions if len(slots_of(test)) == 1]
            return within([*known_conditions(rows), *on_one], kept)
        case Join(left=left, right=right, mode=mode):
            of_right = known_conditions(right) if mode is JoinMode.INNER else []
            return known_conditions(left) + of_right
        case Group(input=rows, keys=keys, loose=loose):
            return within(known_conditions(rows), set(keys) - set(loose))
        case Unnest(input=rows) | Shared(input=rows):
            return known_conditions(rows)
    return []


def is_unique(relation: Relation, columns: Collection[str]) -> bool:
    """Whether no two rows agree in these columns."""
    match relation:
        case Source(kind=Kind.SUBGRAPH, nodes=nodes, edges=edges):
            fixed = {at for at, name in enumerate(nodes) if name in columns}
            for edge in edges:
                if edge.directed or fixed & {edge.src, edge.dst}:
                    fixed |= {edge.src, edge.dst}
            return len(fixed) == len(nodes) and all(edge.name in columns for edge in edges)
        case Map(input=rows):
            names = renamed(relation.columns)
            return is_unique(rows, [names[name] for name in columns if name in names])
        case Join(left=left, right=right, mode=mode):
            has_one_partner = mode in (JoinMode.MARK, JoinMode.COUNT) or is_unique(
                right, common_columns(left, right)
            )
            return has_one_partner and is_unique(left, [*{*columns} & {*columns_of(left)}])
        case Group(keys=keys):
            return all(key in columns for key in keys)
    return False


def is_never_null(relation: Relation, column: str) -> bool:
    match relation:
        case Source():
            return True
        case Map(input=rows, columns=columns):
            value = columns[column]
            return isinstance(value, Slot) and is_never_null(rows, value.name)
        case Join(left=left) if column in columns_of(left):
            return is_never_null(left, column)
        case Join(right=right, mode=JoinMode.INNER):
            return is_never_null(right, column)
        case Group(input=rows, keys=keys):
            return column in keys and is_never_null(rows, column)
        case Union(inputs=inputs):
            return all(is_never_null(rows, column) for rows in inputs)
        case Shared(input=rows):
            return is_never_null(rows, column)
    return False


def is_null_without(value: Expression, columns: Collection[str]) -> bool:
    """Whether a value is null if these columns all are."""
    if isinstance(value, Operation) and value.operator in _KEEP_NULLS:
        return any(is_null_without(operand, columns) for operand in value.operands)
    return isinstance(value, Slot) and value.name in columns


def rejects_nulls(condition: Expression, columns: Collection[str]) -> bool:
    """Whether a condition turns away a row in which these columns are all null."""
    match condition:
        case Operation(
            operator=Operator.NOT,
            operands=(Operation(operator=Operator.IS_NULL, operands=(value,)),),
        ):
            return is_null_without(value, columns)
    return is_null_without(condition, columns)


def has_every_node(relation: Relation) -> bool:
    """Whether the rows are those of one node variable, narrowed only by conditions on that node."""
    match relation:
        case Source(kind=Kind.SUBGRAPH, nodes=[_], edges=[]):
            return True
        case Map(input=rows, conditions=conditions):
            return has_every_node(rows) and (not conditions or len(columns_of(rows)) == 1)
        case (
            Join(left=rows, mode=JoinMode.OUTER | JoinMode.MARK | JoinMode.COUNT)
            | Group(input=rows)
        ):
            return has_every_node(rows)
    return False


def is_filtered(relation: Relation) -> bool:
    """Whether the rows may be fewer than the matches of a pattern that has no condition."""
    match relation:
        case Source():
            return False
        case Map(input=rows, conditions=conditions):
            return bool(conditions) or is_filtered(rows)
        case Union(inputs=inputs):
            return any(map(is_filtered, inputs))
    return True
