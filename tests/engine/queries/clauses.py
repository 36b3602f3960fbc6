"""Random patterns, subqueries and clauses. Each clause comes with the scope that follows it."""

from tests.engine import scenarios, simulations
from tests.engine.queries import streams
from tests.engine.queries.expressions import ANYS, SCALARS, Expressions, compared, having, variable
from tests.engine.simulations import LABELS, TYPES
from tests.naive.language.text import text_of
from tests.naive.language.trees import (
    Call,
    Hop,
    Match,
    NodePattern,
    PathPattern,
    Projection,
    Unwind,
    Walk,
)

LENGTHS = [(1, 2), (1, 2), (1, 3), (2, 2), (2, 3), (1, 1), (0, 1), (0, 2)]


class Clauses(Expressions):
    def __init__(self, rng, semantics, subqueries):
        super().__init__(rng, subqueries)
        self.semantics = semantics
        self.long_hops = 2  # Their lengths multiply, and a query may have only so many patterns.

    def _props(self, outer):
        if self.chance(0.93):
            return {}
        if outer and self.chance(0.4):
            return {"n": self.leaf(outer, "int")}
        key, value = self.rng.choice([("ok", True), ("w", 1), ("id", 2)])
        return {key: self.constant(value)}

    def _node(self, outer, scope, reuse, naming):
        rng, name = self.rng, None
        if (names := having(scope, "node")) and self.chance(reuse):
            name = rng.choice(names)
        elif self.chance(naming):
            scope[name := self.fresh("n")] = "node"
        labels = rng.choice([[["A"]], [["B"]], [["A"]], [["B"]], [LABELS], [["A"], ["B"]]])
        return NodePattern(name, labels if self.chance(0.2) else [], self._props(outer))

    def _link(self, outer, scope, taken, naming, walks):
        rng = self.rng
        if walks and self.chance(0.1):
            return Walk(simulations.path(rng, 2))
        types = rng.sample(TYPES, rng.choice([0, 0, 1, 1, 1, 2]))
        direction = rng.choice(["right", "right", "right", "left", "left", "either"])
        hop = Hop(None, types, direction, props=self._props(outer))
        free = [name for name in having(outer, "edge") if name not in taken]
        if free and self.chance(0.25):
            taken.add(name := rng.choice(free))
            return Hop(name, [], direction)
        if self.long_hops and self.chance(0.17):
            self.long_hops -= 1
            # Whether isomorphism lets a path of no edges join two variables is unsettled.
            hop.lengths = rng.choice(LENGTHS[:-2] if self.semantics == "isomorphism" else LENGTHS)
        if self.chance(0.7 * naming):
            hop.name = self.fresh("e")
            scope[hop.name] = ("list", "edge") if hop.lengths else "edge"
        return hop

    def path(self, outer, scope, taken, links, anchored=0.85, naming=0.85):
        """Adds its variables to `scope`, and the outer edges that it binds again to `taken`."""
        named = naming and self.chance(0.12)
        parts = [self._node(outer, scope, anchored, naming if scope else 1)]
        for _ in range(links):
            parts.append(self._link(outer, scope, taken, naming, walks=not named))
            parts.append(self._node(outer, scope, 0.13, naming))
        if self.chance(0.3):
            parts.reverse()
        if named:
            scope[name := self.fresh("p")] = "path"
        return PathPattern(parts, name if named else None)

    def where(self, scope, about, share):
        """Perhaps a condition, mostly on one of the variables that have just been bound."""
        rng, parts = self.rng, []
        if self.chance(share):
            about = [name for name in about if scope[name] in ("path", ("list", "edge"))] or about
            parts.append(self.condition(scope, 2, rng.choice(about) if about else None))
        if self.subqueries > 0 and self.chance(0.3):
            parts.append(self._subquery_test(scope))
        return (rng.choice(["AND", "OR"]), *parts) if parts[1:] else next(iter(parts), None)

    def _subquery_test(self, scope):
        rng, form = self.rng, self.rng.random()
        if form < 0.25:
            count = self.subquery(scope, "int")
            return compared(count, rng.choice(["=", ">", "<=", ">="]), self.constant(1))
        if form < 0.5 and having(scope, "node"):
            self.subqueries -= 1
            test = ("pattern", self.path(scope, scope, set(), rng.choice([1, 1, 2]), 1, naming=0))
        else:
            test = self.subquery(scope, "bool")
        return ("NOT", test) if self.chance(0.4) else test

    def subquery(self, scope, kind):
        self.subqueries -= 1
        # It cannot see the variables of a list comprehension.
        outer = {name: each for name, each in scope.items() if not name.startswith("item")}
        if isinstance(kind, tuple):
            inner = dict(outer)
            path = self.path(outer, inner, set(), self.rng.choice([1, 1, 2]), anchored=0.95)
            if kind[1] in ("node", "edge") and kind[1] not in self.elements(inner):
                return ("list",)
            where = self.where(inner, [name for name in inner if name not in outer], 0.3)
            return ("matches", path, where, self.expression(inner, kind[1], self.chance(0.3)))
        first, inner = self.match(outer)
        clauses = [first]
        if self.chance(0.15):
            clause, inner = self.rng.choice([self.match, self.optional, self.unwind])(inner)
            clauses.append(clause)
        own = {name: each for name, each in inner.items() if name not in outer}
        if own and self.chance(0.2):
            clause, own = self.projection(own)
            clauses.append(clause)
        if len(clauses) > 1 or self.chance(0.1):
            value = variable(self.rng.choice(list(own))) if own else ("constant", 1)
            clauses.append(Projection("RETURN", {self.fresh("c"): value}, self.chance(0.3)))
        bare = len(clauses) == 1 and self.chance(0.5)
        return ("EXISTS" if kind == "bool" else "COUNT", clauses, bare)

    def match(self, outer, optional=False):
        rng, scope, taken, paths, joins = self.rng, dict(outer), set(), [], []
        for _ in range(rng.choice([1, 1, 1, 1, 2])):
            before, apart = dict(scope), self.chance(0.15) or not having(scope, "node")
            links = rng.choice([0, 1, 1] if scope and apart else [0, 1, 1, 1, 1, 1, 2, 2])
            paths.append(self.path(outer, scope, taken, links, anchored=not apart))
            new = [name for name in having(scope, "node", "edge") if name not in before]
            if apart and before and new and self.chance(0.85):
                joins.append(self._join(before, rng.choice(new), scope))
        where = self.where(scope, [name for name in scope if name not in outer], 0.45)
        for join in joins:
            where = ("AND", join, where) if where else join
        return Match(paths, where, optional), scope

    def _join(self, before, name, scope):
        """An equality between a new element and what was bound before it."""
        if having(before, scope[name]) and self.chance(0.25):
            return compared(variable(name), "=", self.leaf(before, scope[name]))
        kind = self.rng.choice(["number", "number", "int", "string", "any"])
        left = ("property", variable(name), streams.KEYS[kind])
        if self.chance(0.3):
            left = self.id_of(name)
        return compared(left, "=", self.leaf(before, kind))

    def optional(self, outer):
        return self.match(outer, optional=True)

    def unwind(self, scope):
        name = self.fresh("u")
        if self.elements(scope) and self.chance(0.15):
            return Unwind(self.read(scope, "x"), name), scope | {name: "any"}
        item, items, inner = self.loop(scope, self.rng.choice([1, 1, 2]))
        return Unwind(items, name), scope | {name: inner[item]}

    def call(self, outer):
        if self.chance(0.5):
            procedure = scenarios.components(self.rng)
            columns = {"node": "node", "component": "opaque"}
        else:
            procedure = scenarios.keyword_search(self.rng)
            procedure.property = procedure.property and "s"
            if procedure.property:
                procedure.keywords = self.rng.choices(["a", "b"], k=len(procedure.keywords))
            columns = {"root": "node", "distances": ("list", "int")}
            columns |= {"paths": "opaque"} if procedure.paths else {}
        chosen = [key for key, kind in columns.items() if kind == "node" or self.chance(0.7)]
        yields = {key if not outer and self.chance(0.4) else self.fresh("y"): key for key in chosen}
        scope = outer | {name: columns[column] for name, column in yields.items()}
        where = self.where(scope, list(yields), 0.4)
        if having(outer, "node") and self.chance(0.85):
            join = compared(variable(next(iter(yields))), "=", self.leaf(outer, "node"))
            where = ("AND", join, where) if where else join
        return Call(procedure, yields, where), scope

    def _aggregate(self, scope):
        rng, distinct = self.rng, self.chance(0.3)
        function = rng.choice(["count", "count", "sum", "sum", "avg", "min", "max", "collect"] * 2)
        if function == "count" and self.chance(0.5):
            return ("aggregate", function, False, None), "int"
        if function in ("sum", "avg"):
            # These give a number or null, whatever the properties hold.
            argument = ("*", self.expression(scope, "number", self.chance(0.3)), ("constant", 1))
            if self.elements(scope) and self.chance(0.7):
                argument = self.read(scope, "w")
            return ("aggregate", function, distinct, argument), "number"
        kind = self.some_kind(scope)
        if self.elements(scope) and self.chance(0.3):
            kind = rng.choice(self.elements(scope))
        argument = self.expression(scope, kind, self.chance(0.3))
        gathered = ("list", kind) if isinstance(kind, str) else "opaque"
        result = {"count": "int", "collect": gathered}.get(function, kind)
        return ("aggregate", function, distinct, argument), result

    def _total(self, scope, keys):
        """An aggregate, or an expression over aggregates and the keys that are variables."""
        total, kind = self._aggregate(scope)
        if having(scope, "edge") and self.chance(0.05):
            time = ("property", variable(self.rng.choice(having(scope, "edge"))), "ts")
            return self.time_test(
                ("aggregate", self.rng.choice(["min", "max"]), False, time)
            ), "bool"
        if self.chance(0.7) or kind == "opaque":
            return total, kind
        if kind in ("int", "number"):
            other = self.rng.choice([("aggregate", "count", False, None), self.leaf(keys, "int")])
            return (self.rng.choice("+-*/"), total, other), kind
        if kind in ("node", "edge"):
            return ("property", total, "w"), "number"
        if isinstance(kind, tuple):
            first = (("call", "head", total), kind[1])
            return self.rng.choice([(("call", "size", total), "int"), first])
        return compared(total, "<>", self._aggregate(scope)[0]), "bool"

    def projection(self, scope, keyword="WITH"):
        rng, grouped = self.rng, self.chance(0.4)
        star = bool(scope) and not grouped and self.chance(0.12)
        count = 0 if star else rng.choice([0, 1, 1, 1, 2] if grouped else [1, 2, 2, 3])
        columns, after, keys = {}, dict(scope) if star else {}, {}
        for name in rng.sample(list(scope), min(count, len(scope))):
            if self.chance(0.25):
                kind = self.some_kind(scope)
                alias, value = self.fresh("c"), self.expression(scope, kind, self.chance(0.4))
            else:
                kind = keys[name] = scope[name]
                alias, value = name if self.chance(0.75) else self.fresh("c"), variable(name)
            columns[alias], after[alias] = value, kind
        for _ in range(rng.choice([1, 1, 2] if grouped or not after else [0, 1, 1, 2])):
            if grouped:
                value, kind = self._total(scope, keys)
            else:
                kind = self.some_kind(scope)
                if self.subqueries > 0 and self.chance(0.4):
                    kind = rng.choice(["bool", "int", ("list", "node"), ("list", "number"), ANYS])
                    value = self.subquery(scope, kind)
                else:
                    value = self.expression(scope, kind, rng.choice([0, 0, 1, 2]))
            alias = self.fresh("c") + (" and more" if self.chance(0.03) else "")
            if keyword == "RETURN" and value[0] == "property" and self.chance(0.3):
                alias = text_of(value) if text_of(value).replace(".", "").isalnum() else alias
            columns[alias], after[alias] = value, kind
        if grouped and scope and self.chance(0.2):  # Lists that must line up.
            for kind in rng.choices([*SCALARS, *self.elements(scope)], k=2):
                columns[alias := self.fresh("c")] = (
                    "aggregate",
                    "collect",
                    False,
                    self.leaf(scope, kind),
                )
                after[alias] = ("list", kind)
        where = self.where(after, list(columns), 0.4) if keyword == "WITH" else None
        return Projection(keyword, columns, self.chance(0.25), where, star), after

    def body(self, counts):
        """The clauses before a RETURN: one, and as many more as one of the counts."""
        first = [*[self.match] * 16, self.call, self.call, self.optional, self.unwind]
        later = [*[self.match, self.optional] * 3, *[self.projection] * 9, *[self.unwind] * 2]
        clause, scope = self.rng.choice(first)({})
        clauses = [clause]
        for _ in range(max(isinstance(clause, Unwind), self.rng.choice(counts))):
            resumes = isinstance(clause, Projection) and self.chance(0.6)
            clause, scope = self.rng.choice(later[:3] if resumes else [*later, self.call])(scope)
            clauses.append(clause)
        return clauses, scope
