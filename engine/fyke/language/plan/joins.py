"""Plan one join: its keys and its interval, what each side tests and keeps, and its look-ups."""

import math
from collections.abc import Collection

from fyke.language.folding import folded
from fyke.language.plan.facts import (
    equalities,
    has_every_node,
    has_fixed_divisors,
    known_conditions,
    within,
)
from fyke.language.plan.inequalities import POINT, count_bounds, interval_of
from fyke.language.plan.logical import (
    Join,
    JoinMode,
    Map,
    Relation,
    Shared,
    Source,
    Unnest,
    as_they_are,
    columns_of,
    common_columns,
    renamed,
)
from fyke.language.plan.matcher_plan import Kind
from fyke.language.plan.optimizations import Optimization
from fyke.language.plan.physical import Form, JoinStage, Key, Shape, Stage
from fyke.language.syntax import (
    MIRRORED,
    NOWHERE,
    Constant,
    Expression,
    Operation,
    Operator,
    Slot,
    operation,
    parts,
    slots_of,
)

_MOST_COUNTED = 1 << 32


class JoinShapes:
    """The shapes to ask of a join's sides, and the `rest` to do to the `row` that it gives."""

    def __init__(
        self, join: Join, shape: Shape, nodes: Collection[str], optimizations: Optimization
    ) -> None:
        self._join, self._is_inner = join, join.mode is JoinMode.INNER
        self._of_left, self._of_right = columns_of(join.left), columns_of(join.right)
        # A look-up reads the key from its start, and can step only over nodes and nulls.
        common = sorted(common_columns(join.left, join.right), key=lambda name: name not in nodes)
        keys = [Key(Slot(NOWHERE, name), Form.BARE) for name in common]
        self.left = Shape([*keys], {}, within(shape.conditions, self._of_left))
        self.right = Shape(
            [*keys], {}, within(shape.conditions, self._of_right) if self._is_inner else []
        )
        self.rest = shape.without([*self.left.conditions, *self.right.conditions])
        is_selective = within(self.left.conditions, common) != self.left.conditions
        is_selective = is_selective or not has_every_node(join.left)
        looks_up = Optimization.LOOK_UPS in optimizations and is_selective
        self.looked_up = common[: 1 + sum(name in nodes for name in common)] if looks_up else []
        self._share_conditions(common)
        self._add_equalities()
        self._interval, self._has_left_bounds = join.interval, True
        if self._is_inner and Optimization.INTERVAL_JOINS in optimizations:
            self._find_interval()
        self._add_values()
        # If the left side only says where a path starts, all those walks can share their marks.
        is_filter = self._is_inner and len(self.left.keys) == 1 and not self.left.values
        merges = Optimization.ONE_MARK in optimizations and bool(self.looked_up)
        self.only_gives_origins = is_filter and merges and _is_set_of_paths(join.right, common[0])

    def _share_conditions(self, common: list[str]) -> None:
        """What holds of one side's keys can narrow the other side too."""
        if common:
            of_left = [*self.left.conditions, *known_conditions(self._join.left)]
            self.right.conditions += within(of_left, common)
        if common and self._is_inner:
            self.left.conditions += within(known_conditions(self._join.right), common)

    def _add_equalities(self) -> None:
        conditions = self.rest.conditions if self._is_inner else []
        for one, other in equalities(conditions, self._of_left, self._of_right):
            if choices := _choices(self._join.left, one):
                self.right.conditions.append(operation(NOWHERE, Operator.IN, other, choices))
            for side, key in ((self.left, one), (self.right, other)):
                side.keys.append(Key(key, Form.COMPARED))
                is_null = operation(NOWHERE, Operator.IS_NULL, key)
                side.conditions.append(operation(NOWHERE, Operator.NOT, is_null))

    def _find_interval(self) -> None:
        """Prefer bounds on the left, where an aggregate that moves a threshold would be."""
        left = interval_of(self.rest.conditions, self._of_left, self._of_right)
        right = interval_of(self.rest.conditions, self._of_right, self._of_left)
        if not (found := max(filter(None, [left, right]), key=count_bounds, default=None)):
            return
        self._has_left_bounds, others = found is left, self.rest.without(found.conditions)
        # A failure does not count where another condition on the same variables rejects the row.
        if not any(within(others.conditions, slots_of(test)) for test in found.conditions):
            self._interval, self.rest = found, others
        elif has_fixed_divisors(*found.conditions):
            self._interval = found._replace(is_tested_later=True)

    def _add_values(self) -> None:
        needed, mark = slots_of(*self.rest.expressions), self._join.mark
        on_left = [name for name in needed if name in self._of_left]
        on_right = [name for name in needed if name not in self._of_left and name != mark]
        self.row, self._right_width = [*on_left, *on_right, *filter(None, [mark])], len(on_right)
        if interval := self._interval:
            bounded, pointed = (self.left, self.right)[:: 1 if self._has_left_bounds else -1]
            bounded.values |= {f"{name} bound": value for name, value in interval.bounds.items()}
            pointed.values[f"the {POINT}"] = interval.point
        self.left.values |= as_they_are(on_left)
        self.right.values |= as_they_are(on_right)

    def stage(self, left: Stage, right: Stage) -> JoinStage:
        mode, width = self._join.mode, self._right_width
        most = _most_told_apart(self._join.mark, self.rest) if mode is JoinMode.COUNT else None
        return JoinStage(left, right, mode, width, self._interval, self._has_left_bounds, most)


def _is_set_of_paths(relation: Relation, end: str) -> bool:
    """Whether the rows are those of one path expression with this end, and copies do not matter."""
    if isinstance(relation, Map):
        return renamed(relation.columns).get(end) == end and _is_set_of_paths(relation.input, end)
    return isinstance(relation, Source) and relation.kind is Kind.PATH and relation.is_set


def _most_told_apart(count: str, shape: Shape) -> int | None:
    """A count that stands for all larger ones, if the shape only compares it with numbers."""
    variable, everything, numbers = Slot(NOWHERE, count), [*parts(*shape.expressions)], []
    for part in everything:
        if isinstance(part, Operation) and part.operator in (*MIRRORED, Operator.UNEQUAL):
            for one, other in (part.operands, part.operands[::-1]):
                value = other.value if isinstance(other, Constant) else None
                if one == variable and isinstance(value, int | float) and value < _MOST_COUNTED:
                    numbers.append(math.floor(value))
    return max([0, *numbers]) + 1 if len(numbers) == everything.count(variable) else None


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
