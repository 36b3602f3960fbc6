"""Events over a few nodes, with values that are equal across kinds or that add up inexactly."""

import json

from tests.engine.simulations import LABELS, TYPES

NODES = ["a", "1", "2", "10", "02", "a rather long id", "\u00e9"]
INTEGERS = [0, 1, 1, 1, 2, 2, 3, -1, -7]
NUMBERS = [*INTEGERS, 1.0, 1.0, 2.0, 0.1, 0.2, 0.3, 2.5, -2.5]
EXTREMES = [2**53 + 1, 2.0**53, 2**63 - 1, 1e16, -1e16, 1e300, 0.0]
STRINGS = ["a", "a", "b", "ab", "", "A", " a b ", "a,b", "1", "2", "2.5", "true", "\u00e9a", "it's"]
# Those of `w` are all numbers, and the others mostly of one kind.
KEYS = {"number": "w", "int": "n", "string": "s", "list": "l", "bool": "ok", "any": "x"}


def value(rng, kind):
    if kind == "any":
        kind = rng.choice(["number", "number", "string", "bool", "list"])
    if kind == "list":
        item = rng.choice(["int", "number", "number", "string"])
        return [value(rng, item) for _ in range(rng.randint(0, 3))]
    if kind == "number" and rng.random() < 0.08:
        return rng.choice(EXTREMES)
    pools = {"number": NUMBERS, "int": INTEGERS, "string": STRINGS, "bool": [True, True, False]}
    return rng.choice(pools[kind])


def props(rng, share=0.85):
    found = {
        key: value(rng, kind if key == "w" or rng.random() < 0.93 else "any")
        for kind, key in KEYS.items()
        if rng.random() < share
    }
    if rng.random() < 0.05:
        key, number = rng.choice(["id", "ts"]), value(rng, "int")
        found[key] = str(number) if key == "id" and rng.random() < 0.5 else number
    return found


def stream(rng, steps):
    """A graph in one batch, and then changes, over which the clock gains some 2 ms a step."""
    nodes, alive, inserts, now = NODES[: rng.randint(5, 7)], [], [], 100

    def time():
        nonlocal now
        now += rng.choice([0, 1, 2, 4])
        return now if rng.random() < 0.85 else now - rng.randint(1, 40)

    def labels():
        return rng.sample(LABELS, rng.choice([0, 1, 1, 1, 2]))

    def changed_props():
        return props(rng, 0.5) | ({rng.choice("wnsx"): None} if rng.random() < 0.3 else {})

    def new_node(node):
        return {"node": node, "labels": labels(), "props": props(rng)}

    def new_edge():
        if inserts and rng.random() < 0.15:  # The same again, or one that differs in little.
            return rng.choice(inserts) | rng.choice([{}, {}, {"ts": time()}, {"props": props(rng)}])
        edge = {"src": rng.choice(nodes), "dst": rng.choice(nodes), "type": rng.choice(TYPES)}
        if alive and rng.random() < 0.15:
            edge = rng.choice(alive) | {"id": rng.randrange(12)}
        elif rng.random() < 0.4:
            edge["id"] = rng.randrange(12)  # If that id is in use, its edge moves.
        alive.append(edge)
        extras = {"ts": time()} if rng.random() < 0.85 else {}
        extras |= {"dst_labels": labels()} if rng.random() < 0.1 else {}
        if "id" not in edge and rng.random() < 0.2:
            extras |= rng.choice([{"op": "replace"}, {"generated_id": f"g{rng.randrange(4)}"}])
        inserts.append(edge | extras | {"props": props(rng)})
        return inserts[-1]

    def event():
        kind, node = rng.random(), rng.choice(nodes)
        if kind < 0.08:
            return new_node(node)
        if kind < 0.14:
            return {"op": "update", "node": node, "labels": labels()}
        if kind < 0.26:
            return {"op": "update", "node": node, "props": changed_props()}
        if kind < 0.3:
            return {"op": "delete", "node": node}
        if kind < 0.36:
            return {"op": "tick", "ts": time() + rng.randint(0, 8)}
        if kind < 0.48:
            extras = {"ts": time()} if rng.random() < 0.3 else {}
            return rng.choice(alive) | extras | {"op": "update", "props": changed_props()}
        if rng.random() < len(alive) / (5 * len(nodes)) and len(alive) > 1:
            return alive.pop(rng.randrange(len(alive))) | {"op": "delete"}
        return new_edge()

    def step():
        if rng.random() < 0.05:  # It may swap an edge for an equal one.
            insert = rng.choice(inserts)
            delete = {key: insert[key] for key in ("src", "dst", "type")} | {"op": "delete"}
            return {"op": "batch", "events": [delete, insert]}
        if rng.random() < 0.15:
            return {"op": "batch", "events": [event() for _ in range(rng.randint(2, 6))]}
        return event()

    first = [*map(new_node, nodes[1:]), *(new_edge() for _ in range(3 * len(nodes) // 2))]
    events = [{"op": "batch", "events": first}, *(step() for _ in range(steps - 1))]
    return json.loads(json.dumps(events))  # So that no two share a part, which a test may alter.
