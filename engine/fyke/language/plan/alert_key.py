"""Find the default alert key: the grouping columns of a query's last aggregation.

An aggregation gives one row for each group. Its grouping columns still identify the query's rows
if they are all returned, and no later clause leaves several rows for one group. An edge identifies
no row: parallel edges without ids are separate groups, but look alike once they are returned.
"""

from collections.abc import Mapping, Sequence

from fyke.language.bind import types
from fyke.language.clauses import Match, Project, Unwind
from fyke.language.syntax import Clause, Expression, Operation, Operator, Slot, Subquery, slots_of

_MAY_HOLD_EDGES = types.EDGE | types.PATH | types.LIST | types.MAP


def default_key(
    clauses: Sequence[Clause], columns: Mapping[str, str], variable_types: Mapping[str, types.Type]
) -> list[str]:
    """The key of a query with these bound clauses. `columns` gives each column's variable.

    It is empty if the last aggregation has no grouping column, and so gives at most one row.
    """
    aggregations = [at for at, clause in enumerate(clauses) if _is_aggregation(clause)]
    if not aggregations:
        return list(columns)
    aggregation, *later = clauses[aggregations[-1] :]
    assert isinstance(aggregation, Project)
    is_by_edge = aggregation.values.keys() & _holding_edges(clauses, variable_types)
    if is_by_edge or not _keeps_one_row_per_group(aggregation, later):
        return list(columns)
    # For each variable that can stand for a grouping variable, that grouping variable.
    stands_for = {variable: variable for variable in aggregation.values}
    for clause in later:
        for variable, value in clause.values.items() if isinstance(clause, Project) else ():
            if (node := _node_of_id(value, variable_types)) in stands_for:
                stands_for[variable] = stands_for[node]
    key: dict[str, str] = {}
    for column, variable in columns.items():
        if variable in stands_for:
            key.setdefault(stands_for[variable], column)
    return list(key.values() if len(key) == len(aggregation.values) else columns)


def _is_aggregation(clause: Clause) -> bool:
    return isinstance(clause, Project) and bool(clause.aggregates)


def _keeps_one_row_per_group(aggregation: Project, later: Sequence[Clause]) -> bool:
    per_group = {*aggregation.values, *aggregation.results}  # These have one value in a group.
    has_one_row = True
    for clause in later:
        if isinstance(clause, Project):
            values = clause.values.items()
            per_group |= {name for name, value in values if slots_of(value).keys() <= per_group}
            has_one_row |= clause.distinct and clause.values.keys() <= per_group
        elif not _only_tests_nodes(clause):
            has_one_row = False
    return has_one_row


def _only_tests_nodes(clause: Clause) -> bool:
    """Whether the clause is a `MATCH` with no edge and no new node, which can add no row."""
    return isinstance(clause, Match) and all(
        len(path.elements) == 1 and path.elements[0].slot in clause.free for path in clause.paths
    )


def _holding_edges(clauses: Sequence[Clause], variable_types: Mapping[str, types.Type]) -> set[str]:
    """The variables whose values may be edges, or contain edges."""
    found: set[str] = set()

    def holds_edges(value: Expression) -> bool:
        match value:
            case Operation(operator=Operator.PROPERTY, operands=(Slot(name=owner),)):
                return owner in found and types.MAP in variable_types[owner]
            case Operation():
                return any(map(holds_edges, value.operands))
            case Subquery():
                return value.item is not None
        return isinstance(value, Slot) and value.name in found

    for clause in clauses:
        match clause:
            case Match(paths=paths):
                found |= {edge.slot for path in paths for edge in path.elements[1::2]}
                found |= {path.variable.text for path in paths if path.variable}
            case Unwind() if holds_edges(clause.items):
                found.add(clause.variable.text)
            case Project():
                for name, value in (clause.values | clause.aggregates | clause.results).items():
                    if variable_types[name] & _MAY_HOLD_EDGES and holds_edges(value):
                        found.add(name)
    return found


def _node_of_id(value: Expression, variable_types: Mapping[str, types.Type]) -> str | None:
    """The variable `a`, if the value is `a.id` or `id(a)` of a node."""
    match value:
        case Operation(
            operator=Operator.PROPERTY | Operator.CALL, name="id", operands=(Slot(name=variable),)
        ) if variable_types[variable] is types.NODE:
            return variable
    return None
