"""Random events and patterns, over so few names that they keep running into each other."""

from tests.naive.language.values import ORDERINGS
from tests.naive.subgraph import Pattern

SEMANTICS = ["distinct_edges", "isomorphism", "homomorphism"]
NODES = ["a", "b", 7, "7", "a rather long id", 'q"\\\n\u00e9\U0001f600', 2**70]
LABELS = ["A", "B", "ALongerLabel"]
TYPES = ["R", "S", "EDGE"]
KEYS = ["w", "x", "id", "ts"]
SCALARS = [
    *[0, 1, 2, -1, 2**53 + 1, 2**63 - 1, -(2**63)],
    *[0.0, 1.0, 1.5, -0.1, 2.0**53, 2.0**63, 1e-9, 1 / 3, 1e300],
    *[True, False, "", "a", "b", "7", "A", "R", "a rather long id", "a rather long ie", "\u00e9"],
]


def some(rng, items):
    return rng.sample(items, rng.randint(0, 2))


def value(rng):
    if rng.random() < 0.15:
        return some(rng, SCALARS)
    return rng.choice(SCALARS if rng.random() < 0.5 else [0, 1, 2])


def props(rng):
    return {key: None if rng.random() < 0.15 else value(rng) for key in some(rng, KEYS)}


def event(rng, nested=False):
    kind = rng.random()
    if kind < 0.12 and not nested:
        # The same few events again and again, so that a batch often undoes its own work.
        parts = [event(rng, nested=True) for _ in range(3)]
        parts += [part | {"op": "delete"} for part in parts if part["op"] != "tick"]
        return {"op": "batch", "events": rng.choices(parts, k=rng.randint(0, 7))}
    if kind < 0.14:
        return {"op": "tick", "ts": rng.randint(0, 9)}
    if kind < 0.34:
        op = rng.choice(["insert", "replace", "update", "update", "merge", "remove", "delete"])
        found = {"op": op, "node": rng.choice(NODES)}
        extras = {"labels": some(rng, LABELS), "props": props(rng)}
        return found | {key: given for key, given in extras.items() if rng.random() < 0.7}
    found = {
        "op": rng.choice(["insert", "insert", "insert", "replace", "update", "delete", "delete"])
    }
    name = rng.choice(["id", "id", "id", "generated_id"])
    extras = {
        "type": (rng.choice(TYPES), 0.9),
        name: (rng.choice([1, 2, "3", "the fourth id"] if name == "id" else ["1", "g"]), 0.35),
        "ts": (rng.randint(-1, 3), 0.3),
        "props": (props(rng), 0.6),
        "src_labels": (some(rng, LABELS), 0.25),
        "dst_labels": (some(rng, LABELS), 0.25),
    }
    found |= {key: given for key, (given, chance) in extras.items() if rng.random() < chance}
    if name not in found or found["op"] in ("insert", "replace") or rng.random() < 0.5:
        found |= {"src": rng.choice(NODES), "dst": rng.choice(NODES)}
    return found


def reading(rng, name):
    own = "type" if name.startswith("e") else "labels"
    others = [("call", "id", name), ("call", own, name)]
    return rng.choice([("property", name, key) for key in KEYS] + others)


def condition(rng, name, depth=2):
    kind = rng.random()
    if depth and kind < 0.3:
        sign = rng.choice(["AND", "OR", "OR"])
        return (sign, condition(rng, name, depth - 1), condition(rng, name, depth - 1))
    if depth and kind < 0.4:
        return ("NOT", condition(rng, name, depth - 1))
    if kind < 0.55:
        return (rng.choice(["IS NULL", "IS NOT NULL"]), reading(rng, name))
    if kind < 0.65:
        return ("IN", reading(rng, name), ("constant", rng.sample([*SCALARS, None], 3)))
    if kind < 0.7:
        return ("IN", ("constant", value(rng)), ("property", name, rng.choice(KEYS)))
    if kind < 0.73:
        return ("property", name, rng.choice(KEYS))
    other = reading(rng, name) if rng.random() < 0.2 else ("constant", value(rng))
    return (rng.choice(["=", "<>", *ORDERINGS]), reading(rng, name), other)


def pattern(rng, most_nodes=4, most_edges=4):
    names = [f"n{number}" for number in range(rng.randint(1, most_nodes))]
    nodes = {
        name: [
            rng.sample(LABELS, rng.choice([1, 2])) for _ in range(rng.choice([0, 0, 0, 0, 1, 1, 2]))
        ]
        for name in names
    }
    # Mostly a spanning tree and then any edges, which brings cycles, loops and parallel edges.
    pairs = [(name, rng.choice(names[:at])) for at, name in enumerate(names) if at]
    pairs = [pair for pair in pairs if rng.random() < 0.9]
    pairs += [rng.choices(names, k=2) for _ in range(rng.choice([0, 0, 1, 1, 2]))]
    edges = {
        f"e{number}": (*rng.sample(pair, 2), rng.random() < 0.6, some(rng, TYPES))
        for number, pair in enumerate(pairs[:most_edges])
    }
    variables = [*nodes, *edges]
    columns = [
        rng.choice([("variable", name)] * 3 + [reading(rng, name), ("call", "properties", name)])
        for name in rng.choices(variables, k=rng.randint(1, 4))
    ]
    conditions = {name: condition(rng, name) for name in variables if rng.random() < 0.15}
    return Pattern(nodes, edges, rng.choice(SEMANTICS), columns, conditions)
