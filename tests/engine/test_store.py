"""What the small graphs of the property tests never reach: hubs, growth and reuse."""

import random
from collections import Counter

import pytest

from fyke import Engine


@pytest.mark.parametrize("order", ["random", "rising", "parallel"])
def test_a_hub_keeps_its_edges_as_it_grows_and_shrinks(order):
    rng, engine, alive, seen = random.Random(order), Engine(), {}, Counter()
    engine.register("out", "MATCH (h {id: 'hub'})-[e]-(n) RETURN e.id AS id, n")
    engine.register("closed", "MATCH (h {id: 'hub'})-[:R]->(n), (h)<-[:S]-(n) RETURN n")
    for round in range(4):
        events = []
        for number in range(1500):
            far = {
                "random": rng.randrange(900),
                "rising": round * 1500 + number,
                "parallel": 0 if number % 3 == 0 else number,
            }
            kind, id = rng.choice("RS"), f"{round} {number}"
            ends = ("hub", far[order]) if kind == "R" else (far[order], "hub")
            events.append({"src": ends[0], "dst": ends[1], "type": kind, "id": id})
            alive[id] = kind, str(far[order])
        doomed = list(alive)[:1400] if round % 2 else rng.sample(list(alive), len(alive) // 3)
        events += [{"op": "delete", "type": alive.pop(id)[0], "id": id} for id in doomed]
        for change in engine.apply(events):
            seen[change.query] += change.diff
        found = {row["id"]: row["n"] for row in engine.results("out")}
        assert found == {id: far for id, (_, far) in alive.items()}
        sides = Counter(alive.values())
        closed = sum(count * sides["S", far] for (kind, far), count in sides.items() if kind == "R")
        assert (seen["out"], seen["closed"]) == (len(alive), closed)
        assert engine.count("closed") == closed
    engine.apply({"op": "delete", "node": "hub"})
    assert (engine.statistics().nodes, engine.count("out")) == (0, 0)


def test_a_large_graph_loses_no_edge_as_its_lists_are_packed():
    rng, engine = random.Random(3), Engine()
    pairs = {
        (str(rng.randrange(20_000)), str(int(20_000 * rng.random() ** 4))) for _ in range(200_000)
    }
    engine.apply(
        [{"src": src, "dst": dst} for src, dst in sorted(pairs, key=lambda _: rng.random())]
    )
    gone = set(rng.sample(sorted(pairs), 150_000))
    engine.apply([{"op": "delete", "src": src, "dst": dst} for src, dst in gone])
    engine.register("q", "MATCH (a)-->(b)")
    assert Counter((row["a"], row["b"]) for row in engine.results("q")) == Counter(pairs - gone)
    assert engine.statistics().absent_deletes == 0


def churn(engine, round):
    """Add elements that share no name with any before, and take them away again."""
    names = [f"{round:04} and then {number:03}" for number in range(300)]
    extras = [
        {"id": name, "type": name, "props": {name: [name]}, "src_labels": [name]} for name in names
    ]
    engine.apply([{"src": each["id"], "dst": f"hub {round:04}", **each} for each in extras])
    engine.register("passing", f"MATCH (a:`{names[0]}`) WHERE a.x = '{names[1]}!'")
    engine.apply([{"op": "update", "node": name, "props": {"x": name}} for name in names[:100]])
    engine.drop("passing")
    engine.apply([{"op": "delete", "node": name} for name in names])


def test_memory_stays_flat_under_ever_new_ids_names_and_values():
    engine, sizes = Engine(), []
    engine.register("q", "MATCH (a)-->(b)<--(c) WHERE a.x IS NOT NULL AND c.x = 'none'")
    for round in range(40):
        churn(engine, round)
        sizes.append((engine.statistics().memory_bytes, engine.describe("q").memory_bytes))
    assert engine.statistics().nodes == 0
    assert sizes[-1][0] <= 1.01 * sizes[4][0]
    assert sizes[-1][1] <= 1.01 * sizes[4][1]


def test_readers_that_always_overlap_do_not_make_the_log_grow():
    engine, sizes = Engine(), []
    engine.register("q", "MATCH (a)-->(b)")
    reader = engine.reader("q")
    for round in range(40):
        reader, earlier = engine.reader("q"), reader
        earlier.close()
        churn(engine, round)
        sizes.append(engine.statistics().memory_bytes)
    assert max(sizes[20:]) <= 1.05 * max(sizes[:20])


def test_a_querys_state_follows_its_view_and_not_the_graph():
    engine = Engine()
    engine.register("q", "MATCH (a)-[:RARE]->(b)")
    engine.apply([{"src": "a", "dst": "b", "type": "RARE"}])
    engine.apply([{"src": node, "dst": node + 1} for node in range(100_000)])
    engine.apply([{"src": 99_999, "dst": "b", "type": "RARE"}])
    assert engine.count("q") == 2
    assert engine.describe("q").memory_bytes < 10_000


def test_an_edge_is_found_though_it_has_the_number_of_one_that_searches_stepped_over():
    engine = Engine()
    engine.register("q", "MATCH (a)-[{ok: true}]->(b)-[:NEXT]->(c) RETURN a")
    engine.apply({"src": f"bad{n}", "dst": "b", "props": {"ok": False}} for n in range(100))
    engine.apply({"op": "delete", "src": f"bad{n}", "dst": "b"} for n in range(100))
    engine.apply({"src": f"good{n}", "dst": "b", "props": {"ok": True}} for n in range(100))
    assert len(engine.apply({"src": "b", "dst": "c", "type": "NEXT"})) == 100


@pytest.mark.parametrize(
    "more",
    [
        lambda n: {},
        lambda n: {"id": n, "props": {"text": f"{n:>40}", "list": [n, 0]}},
        lambda n: {"type": f"type {n}", "src_labels": [f"label {n}"]},
    ],
    ids=["bare", "ids and properties", "new names"],
)
def test_a_graph_that_has_emptied_has_next_to_nothing_in_use(more):
    engine = Engine()
    engine.retain("1s")
    engine.apply({"src": f"a{n}", "dst": n // 300, "ts": 0} | more(n) for n in range(30_000))
    full = engine.graph_bytes()
    for tick in range(3):
        engine.apply({"op": "tick", "ts": 5000 + tick})
    assert 0 <= engine.graph_bytes() < full // 20
