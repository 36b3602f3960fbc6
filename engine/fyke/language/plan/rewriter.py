"""Rewrite the logical plan, so that a rule's cost does not depend on how it is phrased.

The rewriter goes down from the result, and tells each relation how its rows will be used. That
shows which columns can go, which outer joins are inner ones, and where copies of a row do not
matter. On the way up, it fuses the joins that are left between patterns.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from fyke.language.effort import spend
from fyke.language.paths import Repeat
from fyke.language.plan import grouping
from fyke.language.plan.facts import equalities, has_every_node, is_filtered, rejects_nulls, within
from fyke.language.plan.fusing import fused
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
    common_columns,
    renamed,
)
from fyke.language.plan.optimizations import Optimization
from fyke.language.syntax import Expression, Operator, slots_of, substituted

# Patterns store nothing. So a shorter range does better as those, if it is joined to others or if
# its marks would be kept for each pair of ends.
_LEAST_LENGTH_TO_WALK = 4


class _Use(NamedTuple):
    """What the rest of the query does with a relation's rows."""

    read: frozenset[str]  # The columns whose values it keeps.
    conditions: tuple[Expression, ...] = ()  # It turns away the rows that fail these.
    is_set: bool = False  # Whether it ignores how often a row occurs.
    key: frozenset[str] = frozenset()  # The columns by which it joins the rows to others.

    @property
    def columns(self) -> frozenset[str]:
        return self.read.union(slots_of(*self.conditions))

    def of(self, columns: Iterable[str], *, also: Iterable[str] = ()) -> "_Use":
        """The use of an input that has only these columns, and of which some more are read."""
        names = frozenset(columns)
        kept = within(self.conditions, names)
        others = slots_of(*(test for test in self.conditions if test not in kept))
        read = self.read.union(others, also) & names
        return _Use(read, tuple(kept), self.is_set, self.key & names)


class Rewriter:
    def __init__(self, semantics: str, optimizations: Optimization) -> None:
        self._semantics, self._optimizations = semantics, optimizations
        self._shared: dict[Shared, Shared] = {}

    def rewritten(self, relation: Relation, columns: Iterable[str]) -> Relation:
        """A relation that has the same rows in these columns."""
        return self._rewrite(relation, _Use(frozenset(columns)))

    def _rewrite(self, relation: Relation, use: _Use) -> Relation:
        spend(20)
        match relation:
            case Unit():
                return relation
            case Source():
                return replace(relation, is_set=use.is_set)
            case Map():
                return self._map(relation, use)
            case Unnest(input=rows, items=items):
                below = use.of(columns_of(rows), also=slots_of(items))
                return replace(relation, input=self._rewrite(rows, below))
            case Join():
                return self._join(relation, use)
            case Group():
                return self._group(relation, use)
            case Union(inputs=inputs, walks=walks):
                if walks and Optimization.WALKS in self._optimizations and _pays(walks, use):
                    return self._rewrite(walks, use)
                columns = as_they_are(
                    [name for name in columns_of(relation) if name in use.columns]
                )
                return Union(tuple(Map(self._rewrite(rows, use), columns) for rows in inputs))
            case Shared(input=rows):
                # Its first reader is a join's left side, which usually reads the most.
                if relation not in self._shared or not use.columns <= {
                    *columns_of(self._shared[relation])
                }:
                    wanted = [name for name in columns_of(rows) if name in use.columns]
                    self._shared[relation] = Shared(
                        Map(self.rewritten(rows, wanted), as_they_are(wanted))
                    )
                return self._shared[relation]

    def _map(self, relation: Map, use: _Use) -> Relation:
        wanted, names = use.columns, renamed(relation.columns)
        columns = {name: value for name, value in relation.columns.items() if name in wanted}
        passed = use.of(names)
        computed = [value for name, value in columns.items() if name not in names]
        below = _Use(
            frozenset(names[name] for name in passed.read).union(slots_of(*computed)),
            (*relation.conditions, *(substituted(test, columns) for test in passed.conditions)),
            use.is_set,
            frozenset(names[name] for name in passed.key),
        )
        return Map(self._rewrite(relation.input, below), columns, relation.conditions)

    def _join(self, join: Join, use: _Use) -> Relation:
        of_left, of_right, mode = columns_of(join.left), columns_of(join.right), join.mode
        common, only_right = common_columns(join.left, join.right), {*of_right} - {*of_left}
        is_rejected = any(rejects_nulls(test, only_right) for test in use.conditions)
        if (
            mode is JoinMode.OUTER
            and is_rejected
            and Optimization.INNER_JOINS in self._optimizations
        ):
            mode = JoinMode.INNER
        compared = [*common, *slots_of(*join.interval.conditions)] if join.interval else common
        on_left, on_right = use.of(of_left, also=compared), use.of(of_right, also=compared)
        if mode is JoinMode.OUTER:
            on_right = _Use(on_right.columns, is_set=use.is_set)
        elif mode is not JoinMode.INNER:
            on_right = _Use(frozenset(compared) & {*of_right}, is_set=mode is JoinMode.MARK)
        if mode is JoinMode.INNER:
            on_left = on_left._replace(key=on_left.key.union(common))
        left = self._rewrite(join.left, on_left)
        right = self._rewrite(join.right, on_right._replace(key=on_right.key.union(common)))
        if mode is JoinMode.INNER and _is_unit(left):
            return right
        fuses = mode is JoinMode.INNER and Optimization.FUSING in self._optimizations
        if fuses and _saves_pairs(join, use):
            # The left side narrows the right, so a side that nothing filters belongs on the right.
            stays = (
                on_left.conditions
                or is_filtered(left)
                or not (on_right.conditions or is_filtered(right))
            )
            return Join(left, right, mode) if stays else Join(right, left, mode)
        as_one = fused(left, right, self._semantics) if fuses else None
        return as_one or replace(join, left=left, right=right, mode=mode)

    def _group(self, group: Group, use: _Use) -> Relation:
        wanted = use.columns
        in_line = {
            name
            for name, call in group.aggregates.items()
            if call.operator is Operator.CALL_IN_LINE
        }
        wanted |= in_line if wanted & in_line else set()  # Each list's order needs the others.
        calls = {name: call for name, call in group.aggregates.items() if name in wanted}
        if group.aggregates and not calls and not group.keys:
            return Unit()
        group, is_early = (
            replace(group, aggregates=calls),
            Optimization.EARLY_GROUPS in self._optimizations,
        )
        if is_early and (joined := grouping.grouped_early(group)):
            return self._rewrite(joined, use)
        if is_early and grouping.changes_nothing(group):
            return self._rewrite(Map(group.input, as_they_are(group.keys)), use)
        group = grouping.with_plain_counts(group) if is_early else group
        exact = {*group.keys} - {*group.loose}
        below = _Use(
            frozenset(group.keys).union(slots_of(*group.aggregates.values())),
            tuple(within(use.conditions, exact)) if exact else (),
            all(map(grouping.ignores_copies, group.aggregates.values())),
            use.key & exact,
        )
        return replace(group, input=self._rewrite(group.input, below))


def _is_unit(relation: Relation) -> bool:
    if isinstance(relation, Map):
        return not relation.columns and not relation.conditions and _is_unit(relation.input)
    return isinstance(relation, Unit)


def _saves_pairs(join: Join, use: _Use) -> bool:
    """Whether a join would avoid pairs that one search must go through, as on a hub.

    It finds a row's partners by an equality of values. And where a side is read only for the one
    node that the two have in common, it keeps that side as one count for each such node.
    """
    of_left, of_right = columns_of(join.left), columns_of(join.right)
    common = {*of_left} & {*of_right}
    across = [
        test for test in use.conditions if not (within([test], of_left) or within([test], of_right))
    ]
    if any(equalities(across, of_left, of_right)):
        return True
    read = use.read.union(slots_of(*across)) - common
    return len(common) == 1 and any(
        read.isdisjoint(columns_of(side)) and not has_every_node(side)
        for side in (join.left, join.right)
    )


def _ranges_in(relation: Relation) -> list[Source]:
    match relation:
        case Source(is_range=True):
            return [relation]
        case Map(input=rows):
            return _ranges_in(rows)
        case Join(left=left, right=right):
            return _ranges_in(left) + _ranges_in(right)
        case Union(inputs=inputs):
            return [source for rows in inputs for source in _ranges_in(rows)]
    return []


def _pays(walks: Relation, use: _Use) -> bool:
    """Whether walks give the same result as the ranges that they stand for, and cost less.

    Marks are kept for every pair of ends. A search rejects pairs as it goes, so it does better
    if a join or a condition has both ends.
    """
    if not use.is_set or not use.columns <= {*columns_of(walks)}:
        return False
    together = [use.key, *map(slots_of, use.conditions)]
    for source in _ranges_in(walks):
        walk = source.edges[0].walk
        assert isinstance(walk, Repeat)
        if any(all(end in names for end in source.nodes) for names in together):
            return False
        is_joined = use.key or len(columns_of(walks)) > len(source.nodes)
        has_pairs = use.read.issuperset(source.nodes)
        if (is_joined or has_pairs) and (walk.most or 0) < _LEAST_LENGTH_TO_WALK:
            return False
    return True
