"""Turn bound clauses into the logical plan.

A subquery is computed for all outer rows at once, and joined back on its free variables, which are
those that it takes from the enclosing query. If its first pattern binds all of those, the subquery
starts from that pattern. Otherwise it starts from their distinct values in the outer rows, unless
they only give bounds for one of its values. Its matches are then counted between each row's bounds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fyke.language.bind import types
from fyke.language.bind.binder import Binder
from fyke.language.clauses import Call, Match, Project, Query, Unwind
from fyke.language.folding import conjuncts
from fyke.language.origins import Origin
from fyke.language.plan import narrowing, patterns
from fyke.language.plan.alert_key import default_key
from fyke.language.plan.collects import Collects
from fyke.language.plan.facts import within
from fyke.language.plan.grouping import with_aggregates
from fyke.language.plan.inequalities import interval_of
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
    joined,
)
from fyke.language.plan.matcher_plan import Kind
from fyke.language.plan.optimizations import Optimization
from fyke.language.syntax import (
    NOWHERE,
    RESPELLS,
    Clause,
    Constant,
    Expression,
    Operation,
    Operator,
    Slot,
    Subquery,
    SubqueryKind,
    operation,
    parts,
    rewritten,
)

_MAY_HOLD_FLOATS = types.FLOAT | types.LIST | types.MAP


def _slot(name: str) -> Slot:
    return Slot(NOWHERE, name)


def _aggregate(name: str, argument: Expression) -> Operation:
    return operation(NOWHERE, Operator.CALL, argument, name=name)


class LogicalPlan(NamedTuple):
    relation: Relation  # The query's rows.
    columns: dict[str, str]  # The variable of each column.
    binder: Binder  # It knows the type and the origin of every variable.
    default_key: list[str]


class LogicalPlanner:
    def __init__(self, binder: Binder, semantics: str, optimizations: Optimization) -> None:
        self._binder, self._semantics, self._optimizations = binder, semantics, optimizations
        self._collects = Collects(binder)

    def query(self, query: Query) -> LogicalPlan:
        bound = [self._binder.bind(part) for part in query.parts]
        relations = [self._clauses(Unit(), clauses) for clauses, _ in bound]
        clauses, first = bound[0]
        if not query.unions:
            key = default_key(clauses, first, self._binder.types)
            return LogicalPlan(relations[0], first, self._binder, key)
        _, keeps_all = query.unions[0]
        for (place, has_all), (_, variables) in zip(query.unions, bound[1:], strict=True):
            if variables.keys() != first.keys():
                raise place.error(f"each part of a UNION must have the columns {', '.join(first)}")
            if has_all != keeps_all:
                raise place.error("UNION and UNION ALL cannot be mixed")
        columns = {
            name: self._binder.declare(name, types.Type(0), _slot(slot))
            for name, slot in first.items()
        }
        inputs = []
        for relation, (_, variables) in zip(relations, bound, strict=True):
            inputs.append(Map(relation, {columns[name]: _slot(variables[name]) for name in first}))
            for name in first:
                self._binder.types[columns[name]] |= self._binder.types[variables[name]]
                self._binder.origins[columns[name]] |= self._binder.origins[variables[name]]
        united = Union(tuple(inputs))
        rows = united if keeps_all else self._grouped(united, [*columns.values()], {})
        return LogicalPlan(rows, columns, self._binder, list(columns))

    def _clauses(
        self,
        rows: Relation,
        clauses: Sequence[Clause],
        start: Relation | None = None,
        kept: tuple[str, ...] = (),
    ) -> Relation:
        """Apply clauses to rows. In a subquery, every `WITH` also passes on the `kept` variables.

        `start`, if given, has the values of those variables that must each get a row.
        """
        for clause in clauses:
            match clause:
                case Match(optional=True):
                    rows, inner = self._start(rows, clause, clause.free)
                    rows = Join(rows, self._match(inner, clause), JoinMode.OUTER)
                case Match():
                    rows = self._match(rows, clause)
                case Project():
                    rows = self._where(self._project(rows, clause, start, kept), [clause.where])
                case Unwind():
                    rows, (items,) = self._with_subqueries(rows, [clause.items])
                    name = clause.variable.text
                    rows = self._collects.unwound(rows, items, name) or Unnest(rows, items, name)
                case Call():
                    rows = self._where(joined(rows, _called(clause)), [clause.where])
        return rows

    def _start(
        self, rows: Relation, first: Clause | None, free: Sequence[str]
    ) -> tuple[Relation, Relation]:
        """Return the outer rows to join a subquery back to, and the rows that it starts from."""
        elements = (
            [e for path in first.paths for e in path.elements] if isinstance(first, Match) else []
        )
        if set(free) <= {element.slot for element in elements}:
            return rows, Unit()
        shared = Shared(rows)
        return shared, Shared(Group(shared, tuple(dict.fromkeys(free))))

    def _match(self, rows: Relation, match: Match) -> Relation:
        matches, conditions = self._pattern(match)
        if Optimization.EARLY_FILTERS in self._optimizations:
            known = columns_of(rows)
            if same := dict(narrowing.aliases(match, conditions, known, self._binder.types)):
                rows = Map(rows, as_they_are(known) | same)
            elif early := narrowing.early_filter(match, conditions, known, self._needs_join):
                node, tests = early
                rows = self._where(joined(rows, Source(Kind.SUBGRAPH, [node])), tests)
                conditions = [test for test in conditions if test not in tests]
        return self._where(joined(rows, matches), conditions)

    def _needs_join(self, condition: Expression) -> bool:
        return _has_subquery(condition) or self._collects.are_tested_in(condition)

    def _pattern(self, match: Match) -> tuple[Relation, list[Expression]]:
        declare = self._binder.declare
        given = patterns.conditions_of(match, declare, self._binder.origins)
        conditions = [part for condition in given for part in conjuncts(condition)]
        return patterns.relation_of(match, conditions, self._semantics, declare), conditions

    def _where(self, rows: Relation, given: Sequence[Expression | None]) -> Relation:
        """Test the plain conditions first, so that subqueries are joined to fewer rows."""
        conditions = [part for condition in filter(None, given) for part in conjuncts(condition)]
        rows = filtered(rows, [test for test in conditions if not self._needs_join(test)])
        for condition in filter(self._needs_join, conditions):
            columns = as_they_are(columns_of(rows))
            rows, tests = self._with_subqueries(rows, [condition])
            rows = Map(rows, columns, tuple(tests))
        return rows

    def _with_subqueries(
        self, rows: Relation, expressions: Sequence[Expression]
    ) -> tuple[Relation, list[Expression]]:
        """Give the rows a column for each subquery, and put that column in its place."""
        values: dict[Subquery, Expression] = {}
        if Optimization.COLLECTS in self._optimizations:
            expressions = [rewritten(expression, _size_as_count) for expression in expressions]
        for part in parts(*expressions):
            if isinstance(part, Subquery) and part not in values:
                rows, values[part] = self._subquery(rows, part)

        def value_of(part: Expression) -> Expression | None:
            return values[part] if isinstance(part, Subquery) else None

        return self._collects.answered(rows, [rewritten(each, value_of) for each in expressions])

    def _subquery(self, rows: Relation, subquery: Subquery) -> tuple[Relation, Expression]:
        place, free, first = subquery.place, subquery.free, subquery.clauses[0]
        if counted := self._counted_between(rows, subquery):
            return counted, Slot(place, counted.mark)
        # Such subqueries give a row even where nothing matches, so they start from the outer rows.
        is_total = any(map(_has_no_key, subquery.clauses)) or (
            isinstance(first, Match) and first.optional
        )
        rows, start = self._start(rows, None if is_total else first, free)
        inner = self._clauses(start, subquery.clauses, start if is_total else None, free)
        result = self._binder.declare("", types.ANY)
        if subquery.kind in (SubqueryKind.EXISTS, SubqueryKind.PATTERN):
            marked = Join(rows, Map(inner, as_they_are(free)), JoinMode.MARK, result)
            return marked, Slot(place, result)
        value: Expression = operation(place, Operator.COALESCE, _slot(result), Constant(place, 0))
        aggregate = _aggregate("count", Constant(place, True))
        if subquery.item is not None:
            # Each item is wrapped in a list, since `collect` skips nulls.
            inner, (item,) = self._with_subqueries(inner, [subquery.item])
            aggregate = _aggregate("collect", operation(place, Operator.LIST, item))
            lists = operation(place, Operator.COALESCE, _slot(result), Constant(place, ()))
            wrapper = _slot(self._binder.declare("", types.LIST))
            unwrapped = operation(place, Operator.INDEX, wrapper, Constant(place, 0))
            value = operation(
                place, Operator.EACH, wrapper, lists, Constant(place, True), unwrapped
            )
        return Join(rows, Group(inner, free, {result: aggregate}), JoinMode.OUTER), value

    def _counted_between(self, rows: Relation, subquery: Subquery) -> Join | None:
        """Plan a subquery that is one pattern, of which the outer row only bounds one value."""
        match subquery.clauses:
            case [Match(optional=False) as first] if subquery.item is None:
                named = {element.slot for path in first.paths for element in path.elements}
            case _:
                return None
        if Optimization.INTERVAL_JOINS not in self._optimizations or {*subquery.free} <= named:
            return None
        matches, conditions = self._pattern(first)
        own = within(conditions, columns_of(matches))
        others = [test for test in conditions if test not in own]
        interval = interval_of(others, columns_of(rows), columns_of(matches))
        if not interval or {*interval.conditions} != {*others} or any(map(_has_subquery, others)):
            return None
        mode = JoinMode.COUNT if subquery.kind is SubqueryKind.COUNT else JoinMode.MARK
        return Join(
            rows, self._where(matches, own), mode, self._binder.declare("", types.ANY), interval
        )

    def _project(
        self, rows: Relation, project: Project, start: Relation | None, kept: tuple[str, ...]
    ) -> Relation:
        given = {**as_they_are(kept), **project.values}
        arguments = {
            self._binder.declare("", types.ANY): call.operands[0]
            for call in project.aggregates.values()
        }
        rows, values = self._with_subqueries(rows, [*given.values(), *arguments.values()])
        columns = dict(zip([*given, *arguments], values, strict=True))
        if not project.aggregates and not project.distinct:
            return Map(rows, self._collects.passed_on(rows, columns))
        rows = Map(rows, columns)
        if project.aggregates:
            aggregates = {
                name: Operation(call.place, call.operator, (_slot(argument),), call.name)
                for (name, call), argument in zip(
                    project.aggregates.items(), arguments, strict=True
                )
            }
            in_line = _lined_up(aggregates)
            if kept and start and not project.values:
                rows = with_aggregates(start, Group(rows, kept, aggregates | in_line))
            else:
                sizes = self._sizes(rows, [*given], aggregates, arguments)
                rows = self._grouped(rows, [*given], aggregates | in_line | sizes, kept)
            rows, results = self._with_subqueries(rows, [*project.results.values()])
            # Rows that differ in their keys are distinct already.
            columns = as_they_are([*given]) | dict(zip(project.results, results, strict=True))
            return Map(rows, self._collects.passed_on(rows, columns))
        return self._grouped(rows, [*given], {}, kept)

    def _sizes(
        self,
        rows: Relation,
        keys: list[str],
        aggregates: dict[str, Operation],
        arguments: dict[str, Expression],
    ) -> dict[str, Operation]:
        """Note a group's `collect`s, and return an aggregate for the size of each."""
        sizes: dict[str, Operation] = {}
        joinable = None if any(map(self._has_spellings, keys)) else rows
        if Optimization.COLLECTS in self._optimizations:
            for (name, call), written in zip(aggregates.items(), arguments.values(), strict=True):
                sizes |= self._collects.note(name, call, written, joinable, keys)
        return sizes

    def _has_spellings(self, key: str) -> bool:
        kind, origin = self._binder.types[key], self._binder.origins[key]
        is_mixed = types.STRING in kind and Origin.ID | Origin.OTHER in origin
        return is_mixed or bool(kind & _MAY_HOLD_FLOATS)

    def _grouped(
        self,
        rows: Relation,
        keys: list[str],
        aggregates: dict[str, Operation],
        kept: Sequence[str] = (),
    ) -> Relation:
        """Group 1 with 1.0, and an id with its text.

        A key is shown as the integer or the id, unless no row of its group spells it so.
        """
        loose = [key for key in keys if self._has_spellings(key) and key not in kept]
        if not loose:
            return Group(rows, tuple(keys), aggregates)
        columns = as_they_are([*keys, *aggregates])
        everyone = self._binder.declare("", types.INTEGER)
        aggregates = aggregates | {everyone: _aggregate("count", Constant(NOWHERE, True))}
        for key in loose:
            odd = operation(NOWHERE, Operator.ODD_SPELLING, _slot(key))
            count, least = (self._binder.declare("", types.ANY) for _ in range(2))
            aggregates |= {count: _aggregate("count", odd), least: _aggregate("min", odd)}
            are_all_odd = operation(NOWHERE, Operator.EQUAL, _slot(count), _slot(everyone))
            choice = are_all_odd, _slot(least), _slot(key)
            columns[key] = operation(NOWHERE, Operator.CASE, *choice, name=RESPELLS)
        return Map(Group(rows, tuple(keys), aggregates, tuple(loose)), columns)


def _lined_up(aggregates: dict[str, Operation]) -> dict[str, Operation]:
    """Mark a group's plain `collect`s to be sorted in one order, if there are several."""
    lists = {
        name: replace(call, operator=Operator.CALL_IN_LINE)
        for name, call in aggregates.items()
        if call.name == "collect" and call.operator is Operator.CALL
    }
    return lists if len(lists) > 1 else {}


def _size_as_count(part: Expression) -> Expression | None:
    """Count the matches of a pattern comprehension of which only the size is wanted."""
    match part:
        case Operation(name="size", operands=(Subquery(kind=SubqueryKind.LIST) as listed,)):
            return replace(listed, kind=SubqueryKind.COUNT, item=None)
    return None


def _has_no_key(clause: Clause) -> bool:
    return isinstance(clause, Project) and bool(clause.aggregates) and not clause.values


def _has_subquery(expression: Expression) -> bool:
    return any(isinstance(part, Subquery) for part in parts(expression))


def _called(call: Call) -> Relation:
    assert call.procedure is not None
    # The columns get names that no variable has, since each may be yielded under any name.
    hidden = {column: f"{column} of {call.yields[0][1].text}" for column in call.procedure.columns}
    source = Source(Kind.PROCEDURE, [*hidden.values()], procedure=call.procedure)
    return Map(
        source, {variable.text: _slot(hidden[column.text]) for column, variable in call.yields}
    )
