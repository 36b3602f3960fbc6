"""Bind a query's clauses: give each variable a unique name, and refuse what Cypher would."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fyke import limits
from fyke.language.bind import types
from fyke.language.bind.checker import Checker, Scope, is_aggregate, nearest, refuse_aggregates
from fyke.language.bind.types import Type
from fyke.language.clauses import (
    Call,
    Column,
    Element,
    Match,
    Part,
    PathPattern,
    Project,
    Projection,
    Unwind,
)
from fyke.language.folding import folded
from fyke.language.procedures import procedure_of
from fyke.language.syntax import (
    Aspect,
    Clause,
    Constant,
    Expression,
    Name,
    Operation,
    Operator,
    Place,
    Slot,
    Subquery,
    SubqueryKind,
    parts,
    rewritten,
    slots_of,
)


class Binder:
    def __init__(self, semantics: str) -> None:
        self._semantics, self._checker = semantics, Checker(self._subquery)
        self._clause_count = 0
        self.types, self.declare = self._checker.types, self._checker.declare
        self.origins = self._checker.origins

    def bind(self, part: Part) -> tuple[list[Clause], dict[str, str]]:
        """Return the bound clauses, and the variable of each column."""
        bound, scope = self._clauses(part.clauses, {})
        if part.returns is None:
            return bound, scope
        if part.returns.has_star and not scope:
            raise part.returns.place.error("RETURN * needs a variable to return")
        returns, scope = self._projection(part.returns, scope, is_last=True)
        return [*bound, returns], scope

    def _clauses(
        self, clauses: Sequence[Clause], outer: Scope
    ) -> tuple[list[Clause], dict[str, str]]:
        bound: list[Clause] = []
        scope = dict(outer)
        for clause in clauses:
            self._clause_count += 1
            if self._clause_count > limits.MAX_CLAUSES:
                raise clause.place.refusal(f"a query of more than {limits.MAX_CLAUSES} clauses")
            match clause:
                case Match():
                    bound.append(self._match(clause, scope))
                case Projection():
                    is_last = clause.place.text.upper() == "RETURN"
                    project, named = self._projection(clause, scope, is_last=is_last)
                    # Unless rows are merged, the condition still sees the variables from before.
                    before = outer if project.distinct or project.aggregates else scope
                    where = self._where(clause.where, {**before, **named})
                    seen = slots_of(*filter(None, [where])).items() if before is scope else ()
                    values = {name: Slot(place, name) for name, place in seen} | project.values
                    bound.append(replace(project, values=values, where=where))
                    scope = {**outer, **named}
                case Unwind(items=items, variable=variable):
                    refuse_aggregates(items, "in UNWIND")
                    items, _ = self._checker.check(items, scope)
                    kind = types.STRING if _are_texts(folded(items)) else types.ANY
                    variable = self._new(variable, kind, scope, items)
                    bound.append(Unwind(clause.place, items, variable))
                case Call():
                    bound.append(self._call(clause, scope))
        return bound, scope

    def _where(self, condition: Expression | None, scope: Scope) -> Expression | None:
        return None if condition is None else self._checker.condition(condition, scope)

    def _new(
        self, name: Name, kind: Type, scope: dict[str, str], source: Expression | None = None
    ) -> Name:
        if name.text in scope:
            raise name.place.error(
                f"{name.text} is already in use, as {self.types[scope[name.text]]}"
            )
        scope[name.text] = self.declare(name.text, kind, source)
        return Name(name.place, scope[name.text])

    def _subquery(self, subquery: Subquery, scope: Scope) -> Subquery:
        earlier = set(self.types)
        if subquery.kind is SubqueryKind.PATTERN:
            (pattern,) = subquery.clauses
            assert isinstance(pattern, Match)
            for name in filter(None, (element.variable for element in pattern.paths[0].elements)):
                if name.text not in scope:
                    raise name.place.error(
                        f"the variable {name.text} is not defined; "
                        "to name a new one in a condition, write EXISTS { ... }"
                    )
        clauses, inner = self._clauses(subquery.clauses, scope)
        item = subquery.item and self._checker.check(subquery.item, inner)[0]
        if item:
            refuse_aggregates(item, "in a pattern comprehension")
        used = [name for clause in clauses for name in _used_by(clause)]
        used += slots_of(*filter(None, [item]))
        free = tuple(dict.fromkeys(name for name in used if name in earlier))
        return replace(subquery, clauses=tuple(clauses), item=item, free=free)

    def _match(self, match: Match, scope: dict[str, str]) -> Match:
        earlier, edges = set(self.types), set[str]()
        paths = [self._path(path, scope, edges) for path in match.paths]
        paths = [
            replace(path, elements=tuple(self._inline(element, scope) for element in path.elements))
            for path in paths
        ]
        bound = replace(match, paths=tuple(paths), where=self._where(match.where, scope))
        nodes = {
            node.variable.text
            for path in match.paths
            for node in path.elements[::2]
            if node.variable
        }
        if self._semantics == "isomorphism" and len({scope[name] for name in nodes}) < len(nodes):
            bound = replace(bound, where=Constant(match.place, False))  # Two names have one node.
        return replace(bound, free=tuple(name for name in _used_by(bound) if name in earlier))

    def _path(self, path: PathPattern, scope: dict[str, str], edges: set[str]) -> PathPattern:
        elements = []
        for at, element in enumerate(path.elements):
            kind = types.NODE if at % 2 == 0 else types.LIST if element.hops else types.EDGE
            name = element.variable
            if name is None:
                name = Name(element.place, self.declare("", kind))
            elif name.text not in scope or element.hops:
                name = self._new(name, kind, scope)
            elif not (declared := self.types[scope[name.text]]) & kind:
                is_id = declared is types.STRING and kind is types.NODE
                advice = f"; for the node of that id, write (n {{id: {name.text}}})" * is_id
                raise element.place.error(
                    f"{name.text} is {declared}, and cannot also be {kind}{advice}"
                )
            elif scope[name.text] in edges:
                raise element.place.error(
                    f"{name.text} is already in use; each edge needs its own variable"
                )
            else:
                name = Name(name.place, scope[name.text])
            edges |= {name.text} if at % 2 else set()
            elements.append(replace(element, variable=name))
        if path.variable and (walk := next((e for e in elements if e.expression), None)):
            raise walk.place.refusal(
                "a path expression in a named path", "ask for the row's witness"
            )
        return PathPattern(
            path.variable and self._new(path.variable, types.PATH, scope), tuple(elements)
        )

    def _inline(self, element: Element, scope: Scope) -> Element:
        for _, value in element.inline:
            refuse_aggregates(value, "in a pattern")
        inline = tuple((key, self._checker.check(value, scope)[0]) for key, value in element.inline)
        return replace(element, inline=inline)

    def _call(self, call: Call, scope: dict[str, str]) -> Call:
        procedure, place = procedure_of(call.name, call.options), call.name.place
        every = tuple((Name(place, column),) * 2 for column in procedure.columns)
        yields = []
        for column, alias in call.yields or every:
            if column.text not in procedure.columns:
                known = list(procedure.columns)
                advice = nearest(column.text, known) or f"; it has {', '.join(known)}"
                raise column.place.error(f"{call.name.text} has no column {column.text}{advice}")
            is_node = procedure.columns[column.text] is Aspect.ITSELF
            yields.append((column, self._new(alias, types.NODE if is_node else types.LIST, scope)))
        where = self._where(call.where, scope)
        return replace(call, yields=tuple(yields), where=where, procedure=procedure)

    def _projection(
        self, projection: Projection, scope: Scope, *, is_last: bool
    ) -> tuple[Project, dict[str, str]]:
        place, named, columns = projection.place, dict[str, str](), dict[str, Expression]()
        starred = [Column(Slot(place, name), None) for name in scope if projection.has_star]
        for column in [*starred, *projection.columns]:
            given = column.expression
            if not (is_last or column.alias or isinstance(given, Slot)):
                raise given.place.error(
                    f"an expression in WITH needs a name: {given.place.text:.40} AS x"
                )
            if (name := column.name) in named:
                at = (column.alias or given).place
                raise at.error(f"two columns are named {name}; rename one with AS")
            bound, kind = self._checker.check(given, scope)
            named[name] = bound.name if isinstance(bound, Slot) else self.declare(name, kind, bound)
            columns[named[name]] = bound
        keys = {
            slot: value
            for slot, value in columns.items()
            if not any(map(is_aggregate, parts(value)))
        }
        project = Project(place, keys, distinct=projection.distinct)
        known = {value: slot for slot, value in reversed(keys.items()) if _is_property(value)}
        for slot, expression in columns.items():
            if slot not in keys:
                project.results[slot] = self._over_groups(expression, project, known)
        return project, named

    def _over_groups(
        self, expression: Expression, project: Project, known: dict[Expression, str]
    ) -> Expression:
        """Rewrite an expression in terms of grouping keys and aggregates.

        Each new aggregate gets a variable, which is added to `project` and to `known`.
        """

        def variable_for(part: Expression) -> Expression | None:
            if is_aggregate(part) and part not in known:
                assert isinstance(part, Operation)
                known[part] = self.declare("", types.ANY)
                project.aggregates[known[part]] = part
            is_known = (is_aggregate(part) or _is_property(part)) and part in known
            return Slot(part.place, known[part]) if is_known else None

        result = rewritten(expression, variable_for)
        for slot, place in slots_of(result).items():
            if slot not in project.values and slot not in project.aggregates:
                raise _ambiguous(place)
        return result


def _is_property(part: Expression) -> bool:
    return isinstance(part, Operation) and part.operator is Operator.PROPERTY


def _are_texts(items: Expression) -> bool:
    given = items.value if isinstance(items, Constant) else None
    return isinstance(given, tuple) and {type(item) for item in given} == {str}


def _ambiguous(place: Place) -> Exception:
    return place.error(
        f"{place.text:.40} stands beside an aggregate, and is no grouping key; "
        "give it a column of its own, or name it in a WITH first"
    )


def _used_by(clause: Clause) -> Iterator[str]:
    expressions: list[Expression | None] = []
    match clause:
        case Match():
            elements = [element for path in clause.paths for element in path.elements]
            yield from (element.slot for element in elements)
            expressions = [
                clause.where,
                *(value for element in elements for _, value in element.inline),
            ]
        case Project():
            values = *clause.values.values(), *clause.aggregates.values(), *clause.results.values()
            expressions = [*values, clause.where]
        case Unwind():
            expressions = [clause.items]
        case Call():
            expressions = [clause.where]
    yield from slots_of(*filter(None, expressions))
