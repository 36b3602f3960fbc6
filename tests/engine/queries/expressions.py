"""Random expressions of a given kind, over a scope that gives the kind of each variable.

A kind is "bool", "int", "number", "string", "map", "node", "edge", "path", ("list", kind), or
"any", which is any of the first five or a list of such. Only a property stands where another kind
is due, since no compiler can know what it holds. A variable of the kind "opaque" is only passed on.
"""

import itertools

from tests.engine.queries import streams
from tests.engine.simulations import LABELS, TYPES

SCALARS = ["int", "number", "number", "string", "bool"]
ELEMENTS = ["node", "edge"]
SIGNS = ["=", "<>", "!=", "<", "<=", ">", ">="]
REGEXES = ["a.*", ".*b.*", "[a-c]+", "(?i)a", "\\d+(\\.\\d)?", ".?a|b", ".."]
# Among the times of a stream, which start at 100.
TIMES = ["1970-01-01T00:00:00.104Z", "1970-01-01T01:00:00.112+01:00", "1970-01-01 00:00:00.13"]
INTS, STRINGS, ANYS = ("list", "int"), ("list", "string"), ("list", "any")

# For each kind, the forms that give it and the kinds of their operands.
FORMS = {
    "bool": [
        *[((sign,), "bool", "bool") for sign in ["AND", "OR", "XOR"] * 2],
        *[(("NOT",), "bool")] * 2,
        *[((test,), "any") for test in ["IS NULL", "IS NOT NULL"]],
        *[(("IN",), kind, ("list", kind)) for kind in ["int", "string", "any"]],
        *[((sign,), "string", "string") for sign in ["STARTS WITH", "ENDS WITH", "CONTAINS"]],
        *[(("call", "isEmpty"), kind) for kind in ["string", ANYS]],
        (("call", "increasing"), ("list", "number")),
    ],
    "int": [
        *[((sign,), "int", "int") for sign in "+-*/%" * 2],
        (("negative",), "int"),
        *[(("call", "size"), kind) for kind in ["string", ANYS]],
        *[(("call", "toInteger"), kind) for kind in ["number", "string"]],
        (("call", "sign"), "number"),
        (("call", "abs"), "int"),
    ],
    "number": [
        *[((sign,), "number", "number") for sign in "+-*/%^" * 3],
        *[(("negative",), "number")] * 2,
        *[(("call", name), "number") for name in ["abs", "ceil", "floor", "round", "toFloat"]],
        *[(("call", name), "number") for name in ["sqrt", "exp", "log", "log10"]],
        (("call", "toFloat"), "string"),
    ],
    "string": [
        *[(("+",), "string", "string")] * 3,
        (("+",), "string", "number"),
        (("+",), "int", "string"),
        *[(("call", name), "string") for name in ["toLower", "toUpper", "reverse"]],
        *[(("call", name), "string") for name in ["trim", "lTrim", "rTrim"]],
        *[(("call", name), "string", "int") for name in ["left", "right", "substring"]],
        (("call", "substring"), "string", "int", "int"),
        *[(("call", "toString"), kind) for kind in ["int", "bool", "number"]],
    ],
}


def variable(name):
    return ("variable", name)


def compared(left, sign, right):
    return ("compare", [sign], [left, right])


def having(scope, *kinds):
    return [name for name, kind in scope.items() if kind in kinds]


class Expressions:
    """A subclass adds `subquery`, which needs patterns."""

    def __init__(self, rng, subqueries):
        self.rng, self.params = rng, {}
        self.subqueries = subqueries  # How many more the query may have.
        self._numbers = itertools.count()

    def fresh(self, prefix):
        return f"{prefix}{next(self._numbers)}"

    def chance(self, share):
        return self.rng.random() < share

    def constant(self, value):
        if self.chance(0.85):
            return ("constant", value)
        self.params[name := self.fresh("given")] = value
        return ("parameter", name)

    def elements(self, scope):
        """The kinds of element that an expression over this scope can give."""
        return [kind for kind in ELEMENTS if having(scope, kind, ("list", kind), "path")]

    def some_kind(self, scope):
        kind = self.rng.choice([*SCALARS, "any", *self.elements(scope)])
        return ("list", kind) if self.chance(0.2) else "map" if self.chance(0.05) else kind

    def element(self, scope, kind=None):
        kind = kind or self.rng.choice(self.elements(scope))
        return self.expression(scope, kind, self.chance(0.15))

    def read(self, scope, key):
        of = self.element(scope)
        return ("index", of, ("constant", key)) if self.chance(0.05) else ("property", of, key)

    def leaf(self, scope, kind):
        rng, names = self.rng, having(scope, kind, "int" if kind == "number" else kind)
        if names and (kind in ELEMENTS or self.chance(0.7)):
            # Later variables more often, so that a comprehension tends to read its own.
            return variable(names[-1] if self.chance(0.4) else rng.choice(names))
        if kind in ELEMENTS:
            return ("call", rng.choice(["head", "last"]), self.leaf(scope, ("list", kind)))
        if isinstance(kind, tuple):
            return self._list_leaf(scope, kind[1])
        if kind == "map":
            if self.elements(scope) and self.chance(0.4):
                return ("call", "properties", self.element(scope))
            return self.constant({"k": streams.value(rng, "any"), "j": streams.value(rng, "int")})
        if self.elements(scope) and self.chance(0.7):
            own = self._own(scope, kind) if self.chance(0.25) else None
            return own or self.read(scope, streams.KEYS[kind if self.chance(0.93) else "any"])
        return self.constant(None if self.chance(0.04) else streams.value(rng, kind))

    def _own(self, scope, kind):
        """What an element has besides its properties."""
        rng, of = self.rng, self.rng.choice(self.elements(scope))
        element = self.element(scope, of)
        if kind == "bool":
            labels = rng.sample(LABELS, rng.choice([1, 1, 2])) if of == "node" else TYPES[:1]
            return ("has", element, labels)
        if kind in ("string", "any"):
            functions = ["id", "type", "startNode", "endNode"] if of == "edge" else ["id"]
            return rng.choice(
                [("property", element, "id"), ("call", rng.choice(functions), element)]
            )
        if kind == "int" and (paths := having(scope, "path")):
            return ("call", "length", variable(rng.choice(paths)))
        if kind == "int" and self.chance(0.2):
            return ("call", "duration", ("constant", rng.choice(["PT2S", "3ms", "P1DT1M", "2h"])))
        return ("property", element, "ts") if of == "edge" else None

    def _list_leaf(self, scope, item):
        rng, elements = self.rng, self.elements(scope)
        if item in ELEMENTS:
            function = "nodes" if item == "node" else "relationships"
            found = [("call", function, variable(name)) for name in having(scope, "path")]
            found += map(variable, having(scope, ("list", item)))
            names = having(scope, item)
            return rng.choice(found) if found else ("list", *map(variable, rng.choices(names, k=2)))
        if item == "string" and elements and self.chance(0.6):
            if "node" in elements and self.chance(0.7):
                return ("call", "labels", self.element(scope, "node"))
            return ("call", "keys", self.element(scope))
        if elements and self.chance(0.5):
            return self.read(scope, "l")
        if item == "map":
            return ("list", self.leaf(scope, item))
        return self.constant([streams.value(rng, item) for _ in range(rng.randint(0, 3))])

    def expression(self, scope, kind, depth):
        rng = self.rng
        if depth <= 0 or self.chance(0.1):
            return self.leaf(scope, kind)

        def part(kind):
            return self.expression(scope, kind, depth - 1)

        if self.chance(0.2) or kind in ELEMENTS:
            return self._choice(part, kind)
        if kind == "any":
            return part(rng.choice([*SCALARS, *SCALARS, ANYS, INTS, "map"]))
        if kind == "map":
            return ("map", {"k": part("any"), "j": part("int")})
        if self.subqueries > 0 and kind not in ("number", "string") and self.chance(0.3):
            return self.subquery(scope, kind)
        if isinstance(kind, tuple):
            return self._list(scope, part, kind, depth)
        if self.chance(0.5 if kind == "bool" else 0.12):
            special = self._test if kind == "bool" else self._fold
            return special(scope, part, kind, depth)
        head, *kinds = rng.choice(FORMS[kind])
        return (*head, *map(part, kinds))

    def _choice(self, part, kind):
        """The forms that pick among values of any one kind."""
        form = self.rng.randrange(6 if isinstance(kind, str) and kind != "map" else 4)
        if form < 2:
            return ("call", "coalesce", *(part(kind) for _ in range(self.rng.randint(2, 3))))
        if form == 2:
            subject = part("int") if self.chance(0.4) else None
            whens = [part("int" if subject else "bool") for _ in range(self.rng.randint(1, 2))]
            otherwise = part(kind) if self.chance(0.7) else None
            return ("case", subject, [(when, part(kind)) for when in whens], otherwise)
        if form == 3:
            if kind == "any":
                return ("property", part("map"), self.rng.choice("kjw"))
            return ("property", ("map", {"k": part(kind)}), "k")
        if form == 4:
            return ("call", self.rng.choice(["head", "last"]), part(("list", kind)))
        at = part("int") if self.chance(0.5) else ("constant", self.rng.choice([0, 1, -1]))
        return ("index", part(("list", kind)), at)

    def loop(self, scope, depth):
        """A variable, a list for it to run over, and the scope that has it."""
        held = [kind[1] for kind in scope.values() if isinstance(kind, tuple)]
        held += ELEMENTS * bool(having(scope, "path"))
        item = self.rng.choice(held if held and self.chance(0.8) else SCALARS)
        name = self.fresh("item")
        return name, self.expression(scope, ("list", item), depth - 1), scope | {name: item}

    def _list(self, scope, part, kind, depth):
        rng, form = self.rng, self.rng.randrange(8)
        if form == 0:
            return ("list", *(part(kind[1]) for _ in range(rng.randint(1, 3))))
        if form == 1:
            operands = rng.choice([(kind, kind), (kind, kind[1]), (kind[1], kind)])
            return ("+", *map(part, operands))
        if form == 2:
            start, stop = rng.choice([(True, True), (True, False), (False, True)])
            return ("slice", part(kind), *(part("int") if end else None for end in (start, stop)))
        if form == 3:
            return ("call", rng.choice(["tail", "reverse"]), part(kind))
        if form == 4 and kind == INTS:
            ends = [("%", part("int"), ("constant", 4)) for _ in range(2)]
            return ("call", "range", *ends, *[("constant", rng.choice([2, -1]))] * self.chance(0.4))
        if form == 4 and kind == STRINGS:
            return ("call", "split", part("string"), ("constant", rng.choice(", a")))
        if form == 6 and kind == STRINGS:
            return ("call", "keys", part("map"))
        if form == 5:
            name = self.fresh("item")
            where = self.condition(scope | {name: kind[1]}, depth - 1, name)
            return ("each", name, part(kind), where, None)
        name, items, inner = self.loop(scope, depth)
        where = self.condition(inner, depth - 1, name) if self.chance(0.4) else None
        return ("each", name, items, where, self.expression(inner, kind[1], depth - 1))

    def _fold(self, scope, part, kind, depth):
        if kind == "string" and self.chance(0.5):
            old = ("constant", self.rng.choice("ab "))
            return ("call", "replace", part("string"), old, part("string"))
        name, items, inner = self.loop(scope, depth)
        total, start = self.fresh("item"), {"int": 1, "number": 0.5, "string": ""}[kind]
        sign = "+" if kind == "string" else self.rng.choice("+-*")
        value = (sign, variable(total), self.expression(inner, kind, depth - 1))
        return ("reduce", total, ("constant", start), name, items, value)

    def _test(self, scope, part, _, depth):
        rng, form = self.rng, self.rng.random()
        if form < 0.1:
            return ("=~", part("string"), self.constant(rng.choice(REGEXES)))
        if form < 0.14:
            return ("call", "toBoolean", ("call", "trim", part("string")))
        if form < 0.35:
            return self.quantifier(scope, depth)
        kind, count = self.some_kind(scope), rng.choice([1, 1, 1, 2])
        return ("compare", rng.choices(SIGNS, k=count), [part(kind) for _ in range(count + 1)])

    def quantifier(self, scope, depth):
        name, items, inner = self.loop(scope, depth)
        quantifier = self.rng.choice(["all", "any", "none", "single"])
        return (quantifier, name, items, self.condition(inner, depth - 1, name))

    def condition(self, scope, depth, about=None):
        """A condition that holds fairly often, mostly on one variable and perhaps another."""
        rng, form = self.rng, self.rng.random()
        if not scope or form < 0.15:
            return self.expression(scope, "bool", depth)
        if depth > 0 and form < 0.35:
            parts = self.condition(scope, depth - 1, about), self.condition(scope, depth - 1)
            return (rng.choice(["AND", "OR", "OR"]), *parts)
        name = about or rng.choice(list(scope))
        kind, sign = scope[name], rng.choice([*SIGNS, "<>", "<=", ">="])
        if kind == "opaque" or self.chance(0.08):
            return (rng.choice(["IS NULL", "IS NOT NULL", "IS NOT NULL"]), variable(name))
        if kind in ("path", ("list", "edge")):
            return self._path_condition(scope, name, depth)
        if isinstance(kind, tuple):
            if self.chance(0.5):
                return ("IN", self.leaf(scope, kind[1]), variable(name))
            return compared(("call", "size", variable(name)), sign, self.constant(1))
        if kind not in ELEMENTS:
            return compared(variable(name), sign, self.leaf(scope, kind))
        others = [other for other in having(scope, kind) if other != name]
        if others and self.chance(0.2):
            return compared(variable(name), sign if kind == "node" else "<>", variable(others[0]))
        if self.chance(0.15):
            return self._id_test(scope, name, sign)
        if kind == "edge" and self.chance(0.12):
            return self.time_test(("property", variable(name), "ts"))
        if self.chance(0.2):
            return ("has", variable(name), [rng.choice(LABELS if kind == "node" else TYPES)])
        if others and kind == "edge" and self.chance(0.4):
            times = (("property", variable(each), "ts") for each in (name, rng.choice(others)))
            return ("compare", [sign], list(times))
        left = ("property", variable(name), rng.choice("wwn"))
        right = self.expression(scope, "number", self.chance(0.15))
        return compared(left, sign, self.constant(1) if right == left else right)

    def id_of(self, name):
        return self.rng.choice([("property", variable(name), "id"), ("call", "id", variable(name))])

    def _id_test(self, scope, name, sign):
        if self.chance(0.3):
            return ("IN", self.id_of(name), self.constant(self.rng.sample([1, 2.0, 3, 10, "a"], 3)))
        return compared(self.id_of(name), sign, self.leaf(scope, "number"))

    def time_test(self, time):
        if self.chance(0.2):
            return ("IN", time, self.constant(TIMES))
        sides = self.rng.sample([time, self.constant(self.rng.choice(TIMES))], 2)
        return ("compare", [self.rng.choice(SIGNS)], sides)

    def _path_condition(self, scope, name, depth):
        rng, item, form = self.rng, self.fresh("item"), self.rng.random()
        items, kind = variable(name), "edge"
        if scope[name] == "path":
            kind = rng.choice(ELEMENTS)
            items = ("call", "nodes" if kind == "node" else "relationships", items)
        if form < 0.15:
            return compared(("call", "size", items), rng.choice(SIGNS), ("constant", 2))
        if form < 0.4:
            key = rng.choice(["ts", "ts", "w"]) if kind == "edge" else "w"
            value = ("property", variable(item), key)
            return ("call", "increasing", ("each", item, items, None, value))
        where = self.condition(scope | {item: kind}, depth - 1, item)
        return (rng.choice(["all", "all", "any", "none", "single"]), item, items, where)
