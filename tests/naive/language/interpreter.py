"""Clauses and expressions on one state of the graph. A row is a dictionary of variables."""

import json
import math
from dataclasses import dataclass, field

from tests.naive.graph import Graph, Node
from tests.naive.language import values
from tests.naive.language.functions import aggregate, apply
from tests.naive.language.patterns import matches
from tests.naive.language.trees import Call, Match, Projection, Unwind, aggregates_in

GROUP = object()  # Where a row keeps the rows that its aggregates read, in the order of `collect`.


class TooMuchWorkError(Exception):
    """The query has used up its budget."""


def _quantified(quantifier, truths):
    if quantifier == "all":
        return values.all_true(truths)
    if quantifier == "single":
        count = sum(truth is True for truth in truths)
        return count == 1 if count > 1 or all(type(truth) is bool for truth in truths) else None
    found = values.any_true(truths)
    return found if quantifier == "any" else values.negated(found)


def _is_ts(expression):
    match expression:
        case ("aggregate", "min" | "max", _, inner):
            return _is_ts(inner)
    return expression[0] == "property" and expression[2] == "ts"


def _variables(paths):
    return [each.name for path in paths for each in (path, *path.parts) if vars(each).get("name")]


@dataclass
class Run:
    graph: Graph
    semantics: str
    params: dict
    budget: float = math.inf
    pairs: dict = field(default_factory=dict)  # The ends that each walk joins.

    def spend(self, work=1):
        self.budget -= work
        if self.budget < 0:
            raise TooMuchWorkError

    def rows(self, clauses, start):
        rows = [start]
        for clause in clauses:
            rows = self._clause(clause, rows)
            self.spend(len(rows))
        return rows

    def _where(self, condition, rows):
        return [row for row in rows if condition is None or self.value(condition, row) is True]

    def _clause(self, clause, rows):
        match clause:
            case Match():
                return [longer for row in rows for longer in self._match(clause, row)]
            case Unwind(items, name):
                return [row | {name: item} for row in rows for item in self._unwound(items, row)]
            case Call(procedure, yields, where):
                found = [
                    {name: self._yielded(json.loads(text), key) for name, key in yields.items()}
                    for text in procedure.rows(self.graph).elements()
                ]
                return self._where(where, [row | more for row in rows for more in found])
            case Projection():
                found = self._projected(clause, rows)
                found = values.distinct(found) if clause.distinct else found
                return self._where(clause.where, found)

    def _match(self, clause, row):
        found = self._where(clause.where, matches(self, clause.paths, row))
        if clause.optional and not found:
            return [dict.fromkeys(_variables(clause.paths)) | row]
        return found

    def _unwound(self, expression, row):
        value = self.value(expression, row)
        return [] if value is None else value if isinstance(value, list) else [value]

    def _yielded(self, row, column):
        if column == "paths":
            return [[*map(values.Id, path)] for path in row[column]]
        is_node = column in ("node", "root", "component")
        return self.graph.nodes[row[column]] if is_node else row[column]

    def _projected(self, clause, rows):
        totals = {name: each for name, each in clause.columns.items() if aggregates_in(each)}
        keys = {name: each for name, each in clause.columns.items() if name not in totals}
        keyed = [(row if clause.star else {}) | self.value(("map", keys), row) for row in rows]
        if not totals:
            return keyed
        groups = {} if keys or clause.star else {values.identity({}): [({}, None)]}
        for key, row in zip(keyed, rows, strict=True):
            groups.setdefault(values.identity(key), []).append((key, row))
        found = []
        for group in groups.values():
            key = values.representative([key for key, _ in group])
            seen = {each[1]: key[name] for name, each in keys.items() if each[0] == "variable"}
            seen[GROUP] = self._lined_up([row for _, row in group if row is not None], totals)
            found.append(key | self.value(("map", totals), key | seen))
        return found

    def _lined_up(self, rows, totals):
        collected = [each[3] for each in aggregates_in(totals) if each[1:3] == ("collect", False)]
        keys = [[self.value(each, row) for each in collected] for row in rows]
        row_of = {id(key): row for key, row in zip(keys, rows, strict=True)}
        return [row_of[id(key)] for key in values.in_order(keys)]

    def _sides(self, operands, row):
        """The values that a comparison compares. Text beside a `ts` may be a time."""
        found = [self.value(operand, row) for operand in operands]
        is_given = any(
            each[0] in ("constant", "parameter") and values.as_times(value) != value
            for each, value in zip(operands, found, strict=True)
        )
        return values.as_times(found) if is_given and any(map(_is_ts, operands)) else found

    def _rows_over(self, name, items, row):
        found = self.value(items, row)
        if not isinstance(found, list):
            return None
        self.spend(len(found))
        return [row | {name: item} for item in found]

    def value(self, expression, row):
        match expression:
            case ("constant", value):
                return value
            case ("variable", name):
                return row[name]
            case ("property", of, key):
                return apply("index", self.value(of, row), key)
            case ("parameter", name):
                return self.params[name]
            case ("list", *items):
                return [self.value(item, row) for item in items]
            case ("map", entries):
                return {key: self.value(value, row) for key, value in entries.items()}
            case ("call", function, *arguments):
                return apply(function, *(self.value(each, row) for each in arguments))
            case ("compare", signs, operands):
                found = self._sides(operands, row)
                return values.all_true(map(values.compare, signs, found, found[1:]))
            case ("IN", *operands):
                return apply("IN", *self._sides(operands, row))
            case ("slice", of, start, stop):
                start = 0 if start is None else self.value(start, row)
                stop = 2**63 if stop is None else self.value(stop, row)
                return apply("slice", self.value(of, row), start, stop)
            case ("has", of, labels):
                if (element := self.value(of, row)) is None:
                    return None
                return set(labels) <= (element.labels if type(element) is Node else {element.type})
            case ("case", subject, branches, otherwise):
                for when, then in branches:
                    test = when if subject is None else ("compare", ["="], [subject, when])
                    if self.value(test, row) is True:
                        return self.value(then, row)
                return None if otherwise is None else self.value(otherwise, row)
            case ("each", name, items, where, value):
                rows, value = self._rows_over(name, items, row), value or ("variable", name)
                return rows and [self.value(value, each) for each in self._where(where, rows)]
            case ("all" | "any" | "none" | "single" as quantifier, name, items, where):
                if (rows := self._rows_over(name, items, row)) is None:
                    return None
                return _quantified(quantifier, [self.value(where, each) for each in rows])
            case ("reduce", total, start, name, items, value):
                if (rows := self._rows_over(name, items, row)) is None:
                    return None
                found = self.value(start, row)
                for each in rows:
                    found = self.value(value, each | {total: found})
                return found
            case ("aggregate", function, distinct, argument):
                found = [self.value(argument or ("constant", 1), each) for each in row[GROUP]]
                found = [value for value in found if value is not None]
                if function == "collect" and not distinct:
                    return found
                return aggregate(function, values.distinct(found) if distinct else found)
            case ("EXISTS" | "COUNT" as keyword, clauses, _):
                count = len(self.rows(clauses, row))
                return count if keyword == "COUNT" else count > 0
            case ("pattern", path):
                return bool(matches(self, [path], row))
            case ("matches", path, where, value):
                rows = self._match(Match([path], where), row)
                return values.in_order(self.value(value, each) for each in rows)
        sign, *operands = expression
        return apply(sign, *(self.value(operand, row) for operand in operands))
