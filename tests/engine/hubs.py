"""Small graphs whose few central nodes are hubs in the store, with patterns and events for them."""

from fyke.store.runs import MOST
from tests.engine import generators
from tests.naive.subgraph import Pattern

CENTRES = ["h0", "h1", "h2", "c0", "c1"]  # Only the first three are hubs.
LEAVES = range(MOST + 60)
_TYPES = "RRRS"


def _node(rng, node, labels):
    return {"node": node, "labels": [rng.choice(labels)], "props": {"w": rng.randrange(3)}}


def _edge(rng, number, one, other):
    src, dst = (one, other) if rng.random() < 0.75 else (other, one)
    props = {"w": rng.randrange(3)}
    return {"src": src, "dst": dst, "type": rng.choice(_TYPES), "id": number, "props": props}


def graph(rng):
    """One step that makes the graph. A hub has many leaves, or many edges to each of a few."""
    nodes = [_node(rng, node, "AAB") for node in CENTRES]
    labels = rng.choice(["L", "LM", "LMMMMMMM"])
    nodes += [_node(rng, leaf, labels) for leaf in LEAVES]
    pairs = [rng.choices(CENTRES, k=2) for _ in range(12)]
    pairs += [(centre, rng.choice(LEAVES[:6])) for centre in CENTRES for _ in range(2)]
    for hub in CENTRES[:3]:
        leaves = LEAVES if rng.random() < 0.8 else rng.choices(LEAVES[:20], k=len(LEAVES))
        pairs += [(hub, leaf) for leaf in leaves]
    edges = [_edge(rng, number, *pair) for number, pair in enumerate(pairs)]
    return {"op": "batch", "events": nodes + edges}


def events(rng, count, relabelling):
    """Changes near the centres. `relabelling` is the share that rewrite a centre or a leaf."""
    for _ in range(count):
        centre, other = rng.choice(CENTRES), rng.choice([*CENTRES, *LEAVES[:4]])
        if rng.random() < relabelling:
            yield _node(rng, other, "AABM" if other in CENTRES else "LLM")
        elif rng.random() < 0.3:
            yield {"op": "delete", "type": rng.choice(_TYPES), "id": rng.randrange(30)}
        else:
            yield _edge(rng, rng.randrange(-10, 30), centre, other)


def pattern(rng):
    """A connected pattern. Only one vertex fits the leaves, so the twin can list the matches."""
    names = [f"n{number}" for number in range(rng.choice([3, 4, 4, 5]))]
    nodes = {name: [rng.choice([["A"], ["A", "B"], ["A", "B"]])] for name in names}
    nodes[leaf := rng.choice(names)] = rng.choice([[["L"]], [["L"]], []])
    pairs = [(name, rng.choice(names[:at])) for at, name in enumerate(names) if at]
    if rng.random() < 0.4:  # In a ring, two vertices could come next.
        pairs = [*zip(names, [*names[1:], names[0]], strict=True)]
    pairs += [(rng.choice(names), leaf) for _ in range(rng.choice([0, 0, 1, 2]))]
    edges = {
        f"e{number}": (
            *sorted(pair, key=leaf.__eq__),
            rng.random() < 0.5,
            rng.choice([["R"], ["R"], ["R"], ["S"], []]),
        )
        for number, pair in enumerate(pairs)
    }
    variables = [*nodes, *edges]
    weights = {name: ("property", name, "w") for name in variables}
    return Pattern(
        nodes,
        edges,
        rng.choice(generators.SEMANTICS),
        columns=[("variable", name) for name in rng.sample(variables, 2)],
        conditions={
            name: (">", weights[name], ("constant", 0)) for name in variables if rng.random() < 0.1
        },
        guards=[("<=", *rng.sample([*weights.values()], 2))] * (rng.random() < 0.3),
    )
