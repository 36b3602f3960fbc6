"""Make a group cheaper: aggregate the sides of a join apart, and drop a needless `DISTINCT`.

Two `OPTIONAL MATCH`es from one node multiply its edges, and `count(DISTINCT ...)` undoes that. If
the group's keys include the join's, each side can be grouped first, and the product is never made.
This is known as eager aggregation.
"""

from dataclasses import replace

from fyke.language.plan.facts import is_never_null, is_null_without, is_unique, within
from fyke.language.plan.logical import (
    Group,
    Join,
    JoinMode,
    Map,
    Relation,
    as_they_are,
    columns_of,
    common_columns,
)
from fyke.language.syntax import (
    NOWHERE,
    Constant,
    Expression,
    Operation,
    Operator,
    Slot,
    Value,
    operation,
    size_of,
    slots_of,
    substituted,
)

_OF_NOTHING: dict[str, Value] = {"count": 0, "sum": 0, "collect": ()}  # The others give null.

_MOST_PARTS = 200  # A larger argument is not worth following through the projections.


def ignores_copies(call: Operation) -> bool:
    return call.operator is Operator.CALL_DISTINCT or call.name in ("min", "max")


def grouped_early(group: Group) -> Relation | None:
    """The same rows from a join of two groups, or None if the group is not over such a join."""
    rows, calls = group.input, group.aggregates
    values = as_they_are(group.keys) | {name: call.operands[0] for name, call in calls.items()}
    while isinstance(rows, Map) and not rows.conditions:
        values = {name: substituted(value, rows.columns) for name, value in values.items()}
        if any(size_of(value) > _MOST_PARTS for value in values.values()):
            return None
        rows = rows.input
    if (
        group.loose
        or not isinstance(rows, Join)
        or rows.mode not in (JoinMode.INNER, JoinMode.OUTER)
    ):
        return None
    left, right, common = rows.left, rows.right, common_columns(rows.left, rows.right)
    keys = {key: values[key] for key in group.keys}
    if not common or any(keys.get(name) != Slot(NOWHERE, name) for name in common):
        return None
    of_left, only_right = columns_of(left), {*columns_of(right)} - {*common}
    on_left = {name: call for name, call in calls.items() if within([values[name]], of_left)}
    on_right = {
        name: call
        for name, call in calls.items()
        if within([values[name]], columns_of(right)) and is_null_without(values[name], only_right)
    }
    is_split = on_right and len(on_left) + len(on_right) == len(calls)
    if not is_split or any(name not in of_left for name in slots_of(*keys.values())):
        return None
    by_columns = [value.name for value in keys.values() if isinstance(value, Slot)]
    counting = [call for call in calls.values() if not ignores_copies(call)]
    if counting and (on_left or not is_unique(left, by_columns)):
        return None
    if rows.mode is JoinMode.INNER and not on_left:  # Fusing the join does better.
        return None

    def side(relation: Relation, by: dict[str, Expression], own: dict[str, Operation]) -> Group:
        arguments = {f"argument of {name}": values[name] for name in own}
        aggregates = {
            name: replace(call, operands=(Slot(NOWHERE, argument),))
            for (name, call), argument in zip(own.items(), arguments, strict=True)
        }
        return Group(Map(relation, by | arguments), tuple(by), aggregates)

    of_right = side(right, as_they_are(common), on_right)
    return with_aggregates(side(left, keys, on_left), of_right, rows.mode)


def with_aggregates(rows: Relation, groups: Group, mode: JoinMode = JoinMode.OUTER) -> Relation:
    """Give each row its group's aggregates. In an outer join, no group stands for an empty one."""
    count = f"rows for {next(iter(groups.aggregates))}"
    everything = operation(NOWHERE, Operator.CALL, Constant(NOWHERE, True), name="count")
    counted = replace(groups, aggregates=groups.aggregates | {count: everything})
    is_empty, columns = (
        operation(NOWHERE, Operator.IS_NULL, Slot(NOWHERE, count)),
        as_they_are(columns_of(rows)),
    )
    for name, call in groups.aggregates.items():
        value, nothing = Slot(NOWHERE, name), Constant(NOWHERE, _OF_NOTHING.get(call.name))
        if call.name == "count":  # The others are null too if they fail.
            columns[name] = operation(NOWHERE, Operator.COALESCE, value, nothing)
        else:
            columns[name] = operation(NOWHERE, Operator.CASE, is_empty, nothing, value)
    return Map(Join(rows, counted, mode), columns)


def changes_nothing(group: Group) -> bool:
    """Whether the group is a `DISTINCT` over rows that are distinct already."""
    is_plain = bool(group.keys) and not group.aggregates and not group.loose
    return is_plain and is_unique(group.input, group.keys)


def with_plain_counts(group: Group) -> Group:
    """Count rows in place of elements, where each row of a group has an element of its own."""
    calls = {name: _simpler(call, group) for name, call in group.aggregates.items()}
    return replace(group, aggregates=calls)


def _simpler(call: Operation, group: Group) -> Operation:
    argument = call.operands[0]
    if call.name != "count" or not isinstance(argument, Slot):
        return call
    exact = [key for key in group.keys if key not in group.loose]
    # Only nodes, edges and lists of ids are known to be never null, and each has one spelling.
    if not is_never_null(group.input, argument.name):
        return call
    if call.operator is Operator.CALL_DISTINCT and not is_unique(
        group.input, [*exact, argument.name]
    ):
        return call
    return replace(call, operator=Operator.CALL, operands=(Constant(NOWHERE, True),))
