"""Random simulation patterns, and streams over a graph that is large enough to have far nodes."""

from tests.engine import generators
from tests.naive.simulation import Edge, Simulation

LABELS, TYPES = ["A", "B"], ["R", "S"]

# Each kind of pattern, by the edges that it may have.
KINDS = {
    "simulation": ("simulation", "auto", ["hop"]),
    "dual": ("dual_simulation", "auto", ["hop", "hop", "bounded", "regular"]),
    "bounded": ("simulation", "distances", ["hop", "bounded", "bounded"]),
    "landmarks": ("simulation", "landmarks", ["hop", "bounded", "bounded", "bounded", "regular"]),
    "dual landmarks": ("dual_simulation", "landmarks", ["hop", "bounded", "bounded"]),
    "regular": ("simulation", "auto", ["regular"]),
    "strong": ("strong_simulation", "auto", ["hop"]),
}


def path(rng, depth=3):
    kind = rng.random()
    if depth == 0 or kind < 0.25:
        return ("hop", rng.choice([*TYPES, None]), rng.random() < 0.75)
    if kind < 0.35:
        return ("visit", rng.choice(LABELS))
    if kind < 0.7:
        return (
            rng.choice(["chain", "chain", "choice"]),
            path(rng, depth - 1),
            path(rng, depth - 1),
        )
    bounds = rng.choice([(0, None), (1, None), (0, 1), (1, 2), (1, 3), (2, 3), (2, None), (0, 0)])
    return ("repeat", path(rng, depth - 1), *bounds)


def edge(rng, ends, form):
    if form == "regular":
        return Edge(*ends, path=path(rng))
    found = Edge(*ends, directed=rng.random() < 0.85, types=tuple(generators.some(rng, TYPES)))
    if form == "bounded":
        found.hops = rng.choice([(1, 2), (1, 3), (1, 4), (1, None), (1, None), (2, 3), (0, 2)])
    elif rng.random() < 0.15:
        found.condition = (">", ("property", "e", "w"), ("constant", 0))
    return found


def pattern(rng, kind):
    semantics, index, forms = KINDS[kind]
    names = [f"n{number}" for number in range(rng.choice([1, 2, 2, 3, 3, 4]))]
    pairs = [(name, rng.choice(names[:at])) for at, name in enumerate(names) if at]
    pairs = [pair for pair in pairs if kind == "strong" or rng.random() < 0.95]
    pairs += [rng.choices(names, k=2) for _ in range(rng.choice([0, 1, 1, 2]))]
    signs = ["<", "<=", ">", ">=", "=", "<>"]
    return Simulation(
        nodes={name: rng.sample(LABELS, rng.choice([0, 1, 1])) for name in names},
        edges=[edge(rng, rng.sample(pair, 2), rng.choice(forms)) for pair in pairs],
        semantics=semantics,
        returned=names if rng.random() < 0.7 else rng.sample(names, 1),
        index=index,
        result_graph=kind != "strong" and rng.random() < 0.3,
        conditions={
            name: (rng.choice(signs), ("property", name, "w"), ("constant", rng.randint(0, 2)))
            for name in names
            if rng.random() < 0.15
        },
    )


def stream(rng, steps, nodes=None):
    """Events that keep the graph sparse, so that results hang on single edges."""
    nodes, alive = nodes or range(rng.choice([6, 12, 20])), []

    def node_event(node):
        labels = rng.sample(LABELS, rng.choice([0, 1, 1, 1, 2]))
        return {"node": node, "labels": labels, "props": {"w": rng.randint(0, 2)}}

    def new_edge():
        ends = {"src": rng.choice(nodes), "dst": rng.choice(nodes), "type": rng.choice(TYPES)}
        alive.append(ends | ({"id": rng.randrange(4)} if rng.random() < 0.2 else {}))
        return alive[-1] | {"props": {"w": rng.randint(0, 2)}}

    def event():
        kind = rng.random()
        if kind < 0.15:
            return node_event(rng.choice(nodes))
        if kind < 0.18:
            return {"op": "delete", "node": rng.choice(nodes)}
        if kind < 0.25:
            return rng.choice(alive) | {"op": "update", "props": {"w": rng.randint(0, 2)}}
        if rng.random() < len(alive) / (3.5 * len(nodes)) and len(alive) > 1:
            return alive.pop(rng.randrange(len(alive))) | {"op": "delete"}
        return new_edge()

    def step():
        if rng.random() < 0.15:
            return {"op": "batch", "events": [event() for _ in range(rng.randint(2, 8))]}
        return event()

    first = [*map(node_event, nodes), *(new_edge() for _ in range(3 * len(nodes) // 2))]
    return [{"op": "batch", "events": first}, *(step() for _ in range(steps - 1))]
