"""Answer `size`, `IN` and `UNWIND` from the rows of a `collect`, and not from its list.

A change to a group writes its whole list anew, and then every row that holds the list changes too.
A count or a join costs only the item that changed. Once nothing reads the list, it is not made.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fyke.language.bind import types
from fyke.language.bind.binder import Binder
from fyke.language.plan.facts import is_never_null, within
from fyke.language.plan.logical import (
    Group,
    Join,
    JoinMode,
    Map,
    Relation,
    Shared,
    as_they_are,
    columns_of,
    filtered,
)
from fyke.language.syntax import (
    NOWHERE,
    Constant,
    Expression,
    Operation,
    Operator,
    Slot,
    operation,
    parts,
    rewritten,
    slots_of,
)


class _List(NamedTuple):
    rows: Relation | None  # The group's input. None if its keys have several spellings.
    keys: tuple[str, ...]
    item: Expression  # In terms of that input.
    written: Expression  # As it was written, which tells its type.
    is_distinct: bool
    size: str  # The columns that go along with the list.
    has_items: str


def _is_some(value: Expression) -> Expression:
    return operation(NOWHERE, Operator.NOT, operation(NOWHERE, Operator.IS_NULL, value))


class Collects:
    """The lists that a query's groups have collected so far, by their variables."""

    def __init__(self, binder: Binder) -> None:
        self._binder = binder
        self._lists: dict[str, _List] = {}

    def note(
        self,
        name: str,
        call: Operation,
        written: Expression,
        rows: Relation | None,
        keys: Sequence[str],
    ) -> dict[str, Operation]:
        """Note an aggregate. Return any more aggregates that its group must offer."""
        if call.name != "collect":
            return {}
        size, has_items = (
            self._binder.declare("", kind) for kind in (types.INTEGER, types.BOOLEAN)
        )
        is_distinct = call.operator is Operator.CALL_DISTINCT
        self._lists[name] = _List(
            rows, tuple(keys), call.operands[0], written, is_distinct, size, has_items
        )
        return {size: replace(call, name="count")}

    def passed_on(self, rows: Relation, columns: dict[str, Expression]) -> dict[str, Expression]:
        """Add to a projection the columns that go along with each list that it passes on."""
        known, more = columns_of(rows), dict[str, Expression]()
        for name, value in columns.items():
            if (found := self._list(value)) and found.size in known:
                self._lists[name] = found
                size = more[found.size] = Slot(NOWHERE, found.size)
                more[found.has_items] = (
                    Slot(NOWHERE, found.has_items)
                    if found.has_items in known
                    else operation(NOWHERE, Operator.GREATER, size, Constant(NOWHERE, 0))
                )
        return columns | more

    def _list(self, value: Expression) -> _List | None:
        return self._lists.get(value.name) if isinstance(value, Slot) else None

    def _items(self, found: _List, rows: Relation, name: str) -> Relation | None:
        """The list's items under a name, beside the keys by which these rows find theirs."""
        if found.rows is None or not {*found.keys} <= {*columns_of(rows)}:
            return None
        return Map(
            found.rows, as_they_are(found.keys) | {name: found.item}, (_is_some(found.item),)
        )

    def _kind(self, value: Expression) -> types.Type:
        """The kinds of a value, or `ANY` if it may have a null inside, which makes `=` unknown."""
        match value:
            case Slot(name=name) if not self._binder.types[name] & (
                types.LIST | types.MAP | types.PATH
            ):
                return self._binder.types[name]
            case Operation(operator=Operator.PROPERTY, operands=(owner,)) if (
                self._kind(owner) in types.ELEMENT
            ):
                return types.PROPERTY
            case Operation(operator=Operator.CALL, name="id"):
                return types.STRING
        return types.ANY

    def unwound(self, rows: Relation, items: Expression, variable: str) -> Relation | None:
        found = self._list(items)
        if not found or not (each := self._items(found, rows, variable)):
            return None
        if not found.is_distinct:
            return Join(rows, each)
        is_element = self._kind(found.written) in types.ELEMENT  # Others have several spellings.
        return Join(rows, Group(each, (*found.keys, variable))) if is_element else None

    def are_tested_in(self, condition: Expression) -> bool:
        return any(name in self._lists for name in slots_of(condition))

    def answered(
        self, rows: Relation, expressions: Sequence[Expression]
    ) -> tuple[Relation, list[Expression]]:
        """Give the rows a column for each test of a list, and put columns in place of the tests."""
        if not self._lists:
            return rows, [*expressions]
        known, answers = columns_of(rows), dict[Expression, Expression]()
        for part in parts(*expressions):
            if not isinstance(part, Operation) or not part.operands or part in answers:
                continue
            found = self._list(part.operands[-1])
            if not found or found.size not in known:
                continue
            if part.operator is Operator.CALL and part.name == "size":
                answers[part] = Slot(part.place, found.size)
            is_test = (
                part.operator is Operator.IN and found.has_items in known and within([part], known)
            )
            if is_test and (marked := self._marked(rows, part.operands[0], found)):
                rows, answers[part] = marked
        return rows, [rewritten(expression, answers.get) for expression in expressions]

    def _marked(
        self, rows: Relation, sought: Expression, found: _List
    ) -> tuple[Relation, Expression] | None:
        """Join the rows to the items that equal a value. Return them, and the value of `IN`."""
        declare, kinds = self._binder.declare, (self._kind(sought), self._kind(found.written))
        is_direct = kinds in ((types.NODE, types.NODE), (types.EDGE, types.EDGE))
        probe, mark = declare("", kinds[0]), declare("", types.BOOLEAN)
        item = probe if is_direct else declare("", kinds[1])
        if types.ANY in kinds or not (items := self._items(found, rows, item)):
            return None
        left: Relation = Map(rows, as_they_are(columns_of(rows)) | {probe: sought})
        if not is_direct:  # A join's keys would take the text '7' for the number 7.
            left, keys = Shared(left), (*found.keys, probe)
            is_equal = operation(NOWHERE, Operator.EQUAL, Slot(NOWHERE, probe), Slot(NOWHERE, item))
            items = Map(filtered(Join(Group(left, keys), items), [is_equal]), as_they_are(keys))
        value: Expression = Slot(NOWHERE, mark)
        if not is_never_null(left, probe):
            is_null = operation(NOWHERE, Operator.IS_NULL, Slot(NOWHERE, probe))
            is_unknown = operation(NOWHERE, Operator.AND, is_null, Slot(NOWHERE, found.has_items))
            value = operation(NOWHERE, Operator.CASE, is_unknown, Constant(NOWHERE, None), value)
        return Join(left, items, JoinMode.MARK, mark), value
