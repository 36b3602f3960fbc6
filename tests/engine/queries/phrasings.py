"""Random rules, each in several phrasings that have the same result.

Each kind of rule is a function from a `Drafter` to lists of clauses. `$p` is a threshold in each.
"""

from tests.engine import simulations
from tests.engine.generators import SEMANTICS
from tests.engine.queries import BUDGET, WINDOWS
from tests.engine.queries.expressions import compared, variable
from tests.engine.simulations import LABELS, TYPES
from tests.naive.language.query import Query
from tests.naive.language.trees import (
    Hop,
    Match,
    NodePattern,
    PathPattern,
    Projection,
    Unwind,
    Walk,
)

P = ("parameter", "p")
_SIGNS = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}  # Each with its mirror image.


def read(name, key):
    return ("property", variable(name), key)


def constant(value):
    return ("constant", value)


def both(*conditions):
    first, *others = [condition for condition in conditions if condition] or [None]
    return ("AND", first, both(*others)) if others else first


def match(*parts, where=None, optional=False):
    """A node is given as a pattern, or by its name alone."""
    nodes = [NodePattern(part) if isinstance(part, str) else part for part in parts]
    return Match([PathPattern(nodes)], where, optional)


def project(*names, keyword="WITH", where=None, distinct=False, **columns):
    return Projection(keyword, {name: variable(name) for name in names} | columns, distinct, where)


def returns(*names, **fields):
    return project(*names, keyword="RETURN", **fields)


def total(function, argument=None, distinct=False):
    return ("aggregate", function, distinct, argument)


def subquery(kind, *clauses):
    return (kind, [*clauses], False)


def is_some(name):
    return ("IS NOT NULL", variable(name))


class Drafter:
    def __init__(self, rng):
        self.rng, self.semantics = rng, rng.choice(SEMANTICS)

    def node(self, name):
        return NodePattern(name, [[self.rng.choice(LABELS)]] * (self.rng.random() < 0.3))

    def hop(self, name=None, lengths=None, directions=("right", "right", "left", "either")):
        types = self.rng.sample(TYPES, self.rng.choice([0, 1, 1, 2]))
        return Hop(name, types, self.rng.choice(directions), lengths)

    def link(self):
        """An edge, a range or a path expression."""
        if self.rng.random() < 0.25:
            return Walk(simulations.path(self.rng, 2))
        least = self.rng.choice([1, 1, 2] if self.semantics == "isomorphism" else [0, 1, 1, 2])
        return self.hop(
            lengths=self.rng.choice([None, (least, 2), (least, self.rng.choice([3, 4]))])
        )

    def threshold(self, name):
        sign = self.rng.choice([*_SIGNS, "="])
        return compared(read(name, self.rng.choice("wwn")), sign, P)


def split(d):
    d.semantics = "homomorphism"  # Otherwise only the elements of one clause are distinct.
    return clauses(d)


def clauses(d):
    a, b, x, onward, first = d.node("a"), d.node("b"), d.hop("x"), d.link(), d.threshold("x")
    last = d.node("c") if d.rng.random() < 0.7 else NodePattern("a")
    second = d.rng.choice([None, compared(read(last.name, "n"), "<=", read("x", "n"))])
    result = returns(*{"b", last.name}, distinct=d.rng.random() < 0.5)
    result.columns = dict(sorted(result.columns.items()))
    start, rest = match(a, x, b, where=first), match("b", onward, last, where=second)
    phrasings = [
        [start, rest, result],
        [start, project("a", "b", "x"), rest, result],
        [match("b", onward, last), match(a, x, b, where=both(first, second)), result],
    ]
    if last.name == "c":
        optional = match("b", onward, last, where=second, optional=True)
        phrasings.append([start, optional, project("b", "c", where=is_some("c")), result])
    if d.semantics == "homomorphism":
        phrasings.append([match(a, x, b, onward, last, where=both(first, second)), result])
    return phrasings


def existence(d):
    start, condition = (d.node("a"), d.hop("x"), d.node("b")), d.threshold("x")
    inner = match("b", d.link(), d.rng.choice([d.node("c"), NodePattern("a")]))
    listed = ("matches", inner.paths[0], None, constant(1))
    tests = [
        subquery("EXISTS", inner),
        compared(subquery("COUNT", inner), ">", constant(0)),
        compared(("call", "size", listed), ">=", constant(1)),
    ]
    result = returns("a", "b", distinct=True)
    joined = [match(*start, where=condition), inner, result]
    return [joined, *([match(*start, where=both(condition, test)), result] for test in tests)]


def after_an_aggregate(d):
    senders, enough = (d.node("a"), d.hop(), "b"), compared(variable("n"), ">=", P)
    onward = match("b", d.link(), d.node("c"), optional=d.rng.random() < 0.4)
    counted = project("b", n=subquery("COUNT", match(*senders)))
    is_sent = both(enough, compared(variable("n"), ">", constant(0)))
    return [
        [match(*senders), project("b", n=total("count"), where=enough), onward, returns("b", "c")],
        [match("b"), counted, project("b", "n", where=is_sent), onward, returns("b", "c")],
    ]


def from_a_filter(d):
    """Where the nodes that pass a test lead, whether the test is written before or after."""
    start, link, c = (d.node("a"), d.hop("x"), "b"), d.link(), d.node("c")
    if d.rng.random() < 0.4:
        link = Walk(("repeat", simulations.path(d.rng, 1), 1, None))
    first, rest = match(*start, where=d.threshold("x")), match("b", link, c)
    listed, result = project(all=total("collect", variable("b"))), returns("c", distinct=True)
    return [
        [first, rest, result],
        [first, project("b", distinct=True), rest, result],
        [match("b", link, c, where=subquery("EXISTS", first)), result],
        [first, listed, match("s", link, c, where=("IN", variable("s"), variable("all"))), result],
        [first, match("s", link, c, where=compared(variable("s"), "=", variable("b"))), result],
    ]


def exclusion(d):
    link, far, condition = d.link(), d.node("z"), d.threshold("x")
    start, sign = (d.node("a"), d.hop("x"), d.node("b")), d.rng.choice([lambda t: ("NOT", t), both])
    phrasings = [
        [
            match(*start, where=both(condition, sign(subquery("EXISTS", match("b", link, far))))),
            returns("x"),
        ]
    ]
    for value in (variable, lambda name: ("call", "id", variable(name))):
        near = project(near=total("collect", value("s"), d.rng.random() < 0.5))
        test = sign(("IN", value("b"), variable("near")))
        phrasings.append(
            [match("s", link, far), near, match(*start, where=both(condition, test)), returns("x")]
        )
    return phrasings


def membership(d):
    """The sought value may be null, and lists of different groups may have different kinds."""
    key, condition = d.rng.choice("wnsxl"), d.threshold("x")
    item, sought = d.rng.choice([(read("b", key), read("c", key)), (variable("b"), variable("c"))])
    rows = [
        match("a", d.hop("x"), "b", where=condition),
        project("a", found=total("collect", item)),
    ]
    rows.append(match("a", d.hop(), "c", optional=True))
    tests = [
        ("IN", sought, variable("found")),
        ("any", "each", variable("found"), compared(sought, "=", variable("each"))),
    ]
    return [[*rows, returns("a", "c", known=test)] for test in tests]


def degrees(d):
    a, one, other = d.node("a"), d.hop("x"), d.hop("y")
    enough = compared(variable("i"), ">=", P)
    counts = {
        name: subquery("COUNT", match("a", hop, NodePattern()))
        for name, hop in (("i", one), ("o", other))
    }
    optional = [match("a", hop, NodePattern(), optional=True) for hop in (one, other)]
    distinct = {name: total("count", variable(edge), True) for name, edge in ("ix", "oy")}
    first = project("a", i=total("count", variable("x")), where=enough)
    result = returns("a", "i", "o")
    return [
        [match(a), project("a", **counts, where=enough), result],
        [match(a), *optional, project("a", **distinct, where=enough), result],
        [
            match(a),
            optional[0],
            first,
            optional[1],
            project("a", "i", o=total("count", variable("y"))),
            result,
        ],
    ]


def extremes(d):
    function, optional = d.rng.choice(["min", "max", "sum", "collect"]), d.rng.random() < 0.5
    sides = [
        match("a", d.hop("x"), "b", where=d.threshold("x")),
        match("a", d.hop("y"), "c", optional=optional),
    ]
    left, right = (
        total("max", read("x", "w")),
        total(function, read("y", "n" if function != "sum" else "w"), True),
    )
    return [
        [*sides, returns("a", one=left, other=right)],
        [sides[0], project("a", one=left), sides[1], returns("a", "one", other=right)],
    ]


def reach(d):
    d.semantics = d.rng.choice(["distinct_edges", "homomorphism"])
    a, b, kind, most = d.node("a"), d.node("b"), d.rng.choice(TYPES), d.rng.choice([2, 4, 4])
    condition, result = (
        d.threshold(d.rng.choice("ab")),
        returns(*d.rng.choice(["a", "b", "ab"]), distinct=True),
    )
    walk = Walk(("repeat", ("hop", kind, True), 1, most))
    return [
        [match(a, link, b, where=condition), result]
        for link in (Hop(None, [kind], "right", (1, most)), walk)
    ]


def nearby(d):
    """Ranges with no arrow, which no path expression can be written for."""
    least = int(d.semantics == "isomorphism")
    link = d.hop(lengths=(least, d.rng.choice([2, 4])), directions=["either"])
    a, b, result = d.node("a"), d.node("b"), returns(d.rng.choice("ab"), distinct=True)
    return [[match(one, link, other), result] for one, other in ((a, b), (b, a))]


def senders(d):
    start, distinct = match(d.node("a"), d.hop("x"), "b"), d.rng.random() < 0.6
    item = d.rng.choice([variable("a"), variable("x"), read("x", "w"), read("a", "x")])
    listed, size = total("collect", item, distinct), ("call", "size", variable("all"))
    sign = d.rng.choice([">", ">=", "=", "<"])
    return [
        [
            start,
            project("b", n=total("count", item, distinct), where=compared(variable("n"), sign, P)),
            returns("b", "n"),
        ],
        [start, project("b", all=listed, where=compared(size, sign, P)), returns("b", n=size)],
        [
            start,
            project("b", n=("call", "size", listed), where=compared(variable("n"), sign, P)),
            returns("b", "n"),
        ],
    ]


def unwinding(d):
    start, distinct = (
        match(d.node("a"), d.hop("x"), "b", where=d.threshold("x")),
        d.rng.random() < 0.5,
    )
    keys, onward = d.rng.choice([(), ("b",)]), [match("s", d.hop(), "c")] * (d.rng.random() < 0.5)
    listed = project(*keys, all=total("collect", variable("a"), distinct))
    result = returns(*keys, "s", w=read("s", "w"))
    return [
        [start, project(*keys, s=variable("a"), distinct=distinct), *onward, result],
        [start, listed, Unwind(variable("all"), "s"), *onward, result],
    ]


def _bounds(d, key):
    """Two spellings of one or two conditions that bound `y` by `x`."""
    x, y, spellings = read("x", key), read("y", key), []
    for sign in d.rng.choice([["<"], ["<="], [">"], [">=", "<"], [">", "<="]]):
        gap = constant(d.rng.choice([1, 3, 8] if "<" in sign else [-6, -1, 0]))
        if key == "ts":
            spellings.append((compared(y, sign, ("+", x, gap)), compared(("-", y, x), sign, gap)))
        else:
            spellings.append((compared(y, sign, x), compared(x, _SIGNS[sign], y)))
    return [both(*conditions) for conditions in zip(*spellings, strict=True)]


def counted_between(d):
    start, hop = match("a", d.hop("x"), "b", where=d.threshold("x")), d.hop("y")
    far, least = d.rng.choice(["b", "c"]), constant(d.rng.choice([0, 1, 2]))
    shown = d.rng.choice([lambda count: count, lambda count: compared(count, ">", least)])
    phrasings = []
    for bounds in _bounds(d, d.rng.choice(["ts", "ts", "w", "x", "n"])):
        inner = match("a", hop, far, where=bounds)
        phrasings.append([start, returns("a", "x", n=shown(subquery("COUNT", inner)))])
    optional = match("a", hop, far, where=bounds, optional=True)
    counted = project("a", "b", "x", count=total("count", variable("y")))
    return [*phrasings, [start, optional, counted, returns("a", "x", n=shown(variable("count")))]]


def first_of_its_kind(d):
    start, hop, condition = (d.node("a"), d.hop("x"), "b"), d.hop("y"), d.threshold("x")
    inners = [
        match("a", hop, "b", where=bounds) for bounds in _bounds(d, d.rng.choice(["ts", "w", "x"]))
    ]
    tests = [
        ("NOT", subquery("EXISTS", inners[0])),
        compared(subquery("COUNT", inners[1]), "=", constant(0)),
    ]
    return [[match(*start, where=both(condition, test)), returns("x")] for test in tests]


def outliers(d):
    keys, key, sign = d.rng.choice([(), ("a",)]), d.rng.choice("wwx"), d.rng.choice([*_SIGNS])
    level = project(
        *keys,
        level=total(d.rng.choice(["min", "max"] + ["avg"] * 2 * (key == "w")), read("y", key)),
    )
    rows, hop, condition = [match("a", d.hop("y"), "z"), level], d.hop("x"), d.threshold("x")
    tests = [
        compared(read("x", key), sign, variable("level")),
        compared(variable("level"), _SIGNS[sign], read("x", key)),
    ]
    result = returns(*d.rng.choice([["x"], ["b"], ["x", "level"]]))
    if d.rng.random() < 0.3:  # The inequality is then tested after the join too.
        condition = both(condition, compared(read("x", "n"), "<>", variable("level")))
    return [[*rows, match("a", hop, "b", where=both(test, condition)), result] for test in tests]


def ordered_ring(d):
    names, hop = (
        "abcd"[: d.rng.choice([2, 3, 3, 4])],
        d.hop(directions=["right", "right", "either"]),
    )
    ring = [part for name in names for part in (name, hop)] + ["a"]
    pairs = [d.rng.sample(names, 2) for _ in range(d.rng.choice([1, 2]))]
    signs = d.rng.choices([*_SIGNS], k=len(pairs))
    counted = project("a", n=total("count"), where=compared(variable("n"), ">=", P))
    result = d.rng.choice([[returns(*names)], [returns("b")], [counted, returns("a", "n")]])
    return [
        [
            match(
                *ring,
                where=both(
                    *(
                        compared(value(one), sign, value(other))
                        for (one, other), sign in zip(pairs, signs, strict=True)
                    )
                ),
            ),
            *result,
        ]
        for value in (variable, lambda name: ("call", "id", variable(name)))
    ]


KINDS = [
    *(
        split,
        clauses,
        existence,
        after_an_aggregate,
        from_a_filter,
        exclusion,
        membership,
        degrees,
        extremes,
    ),
    *(
        reach,
        nearby,
        senders,
        unwinding,
        counted_between,
        first_of_its_kind,
        outliers,
        ordered_ring,
    ),
]


def phrasings(kind, rng):
    """Some queries that have the same result on any graph."""
    drafter, params = Drafter(rng), {"p": rng.choice([0, 1, 1, 2])}
    found, window = kind(drafter), rng.choice(WINDOWS) if rng.random() < 0.3 else None
    return [Query([each], "", drafter.semantics, params, window, 4 * BUDGET) for each in found]
