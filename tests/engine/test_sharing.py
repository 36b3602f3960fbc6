"""Queries that share their work give what each would give alone."""

import random

import fyke
from fyke import Engine, EventBatch, limits
from fyke.runtime.shared_scan import SharedScan
from tests.engine import generators
from tests.engine.histories import by_query, differences, history, in_calls, seeded
from tests.naive.language.values import ORDERINGS
from tests.naive.subgraph import Pattern, bag

CONSTANTS = [[0, 1, 1.0, 2, 1.5, -1, 2**53 + 1, 2.0**53], ["", "a", "b", "7", "a rather long id"]]


def shared_scans(engine):
    return [unit for unit in engine._core._queries.regroup()._units if isinstance(unit, SharedScan)]


def equivalent_patterns(rng):
    """Patterns that differ in one constant, label or type."""
    base = generators.pattern(rng, most_nodes=3, most_edges=3)
    name, way = rng.choice([*base.nodes, *base.edges]), rng.random()

    def varied(**parts):
        return Pattern(**vars(base) | {key: vars(base)[key] | {name: parts[key]} for key in parts})

    if way < 0.7:
        sign, read = rng.choice(["=", "=", *ORDERINGS]), generators.reading(rng, name)
        order = rng.choice([1, -1])
        constants = rng.sample(rng.choice(CONSTANTS), 5)
        return [varied(conditions=(sign, *[read, ("constant", c)][::order])) for c in constants]
    if name in base.nodes:
        return [varied(nodes=[[label]]) for label in generators.LABELS]
    return [varied(edges=(*base.edges[name][:3], [kind])) for kind in generators.TYPES]


def shared_scan_scenario(seed):
    rng = random.Random(f"family {seed}")
    while True:
        patterns, engine = (
            dict(enumerate(equivalent_patterns(rng))),
            Engine(threads=rng.choice([1, 2])),
        )
        events = [generators.event(rng) for _ in range(40)]
        results = {f"q{at}": history(pattern, events) for at, pattern in patterns.items()}
        if sum(len(differences(each)) >= 3 for each in results.values()) >= 2:
            for at, pattern in patterns.items():
                engine.register(f"q{at}", **pattern.definition())
            if shared_scans(engine):
                return rng, engine, events, results


@seeded
def test_each_member_of_a_shared_scan_gets_its_own_changes(seed, tiny_slices, monkeypatch):
    monkeypatch.setattr(limits, "LEAST_TO_SHARE_BY_NAME", 2)
    monkeypatch.setattr(limits, "MAX_SHARED_MATCHES", 20 if seed % 4 == 0 else 10**6)
    rng, engine, events, results = shared_scan_scenario(seed)
    changes = []
    for call in in_calls(rng, events):
        changes += engine.apply(call)
        for name, own in results.items():
            assert bag(engine.results(name)) == own[engine.seq]
    expected = {name: differences(own) for name, own in results.items()}
    assert by_query(changes) == {name: steps for name, steps in expected.items() if steps}
    for name, steps in expected.items():
        assert engine.describe(name).added == sum(added.total() for added, _ in steps.values())


LARGE = "MATCH (a)-[t:PAID]->(b) WHERE t.amount >= $least RETURN b"


def paid(payee, amount, **more):
    return {"src": "x", "dst": payee, "type": "PAID", "props": {"amount": amount}, **more}


def receivers(changes):
    return sorted((change.query, change.diff) for change in changes)


def with_thresholds(engine, *amounts, **fields):
    for least in amounts:
        engine.register(f"from {least}", LARGE, params={"least": least}, **fields)
    return engine


def test_members_come_go_and_change_their_parameters():
    engine = with_thresholds(Engine(), 10, 20, 30)
    assert receivers(engine.apply(paid("a", 25))) == [("from 10", 1), ("from 20", 1)]
    with_thresholds(engine, 5)
    engine.drop("from 20")
    assert receivers(engine.set_params("from 30", {"least": 1})) == [("from 30", 1)]
    assert receivers(engine.apply(paid("a", 7))) == [("from 10", -1)]
    assert len(shared_scans(engine)) == 1
    engine.drop("from 5")
    assert receivers(engine.apply(paid("b", 12))) == [("from 10", 1), ("from 30", 1)]
    assert shared_scans(engine) == []
    assert (engine.describe("from 10").added, engine.describe("from 10").removed) == (2, 1)
    tallies = with_thresholds(engine, 100).tally(EventBatch.from_objects([paid("c", 3)]))
    assert tallies == {"from 10": (0, 0), "from 30": (1, 0), "from 100": (0, 0)}


def test_a_shared_scan_expires_rows_and_counts_late_edges():
    engine = with_thresholds(Engine(), 10, 20, 30, window="1s")
    engine.apply(paid("a", 15, ts=0))
    (change,) = engine.apply([{"op": "tick", "ts": 5000}, paid("b", 99, ts=1)])
    assert (change.query, change.diff, change.expired) == ("from 10", -1, True)
    engine.drop("from 30")
    engine.apply(paid("c", 99, ts=2))
    assert engine.describe("from 20").late_edges == 2


def test_only_the_member_that_passes_a_limit_is_suspended():
    engine = with_thresholds(Engine(max_step_rows=2), 10, 20, 30)
    batch = {"op": "batch", "events": [paid(amount, amount) for amount in (15, 16, 25)]}
    assert receivers(engine.apply([paid("a", 11), batch])) == [("from 10", 1), ("from 20", 1)]
    assert [engine.describe(name).status for name in engine.queries()] == [
        "suspended",
        "running",
        "running",
    ]


def test_names_with_one_definition_share_a_query_and_keep_their_own_figures():
    engine, text = Engine(), "MATCH (a)-[t]->() WHERE t.amount > $least RETURN a, count(*) AS n"
    engine.register("first", text, params={"least": 1})
    engine.apply(paid("a", 5))
    for name in ("second", "third"):
        engine.register(name, text, params={"least": 1})
    assert engine._core._queries["first"] is engine._core._queries["third"]
    assert len(engine.apply(paid("b", 5))) == 6
    assert receivers(engine.set_params("third", {"least": 9})) == [("third", -1)]
    engine.drop("first")
    assert receivers(engine.apply(paid("c", 5))) == [("second", -1), ("second", 1)]
    assert [engine.describe(name).added for name in ("second", "third")] == [2, 1]


def test_a_slice_reaches_only_the_queries_of_its_types(monkeypatch):
    engine = Engine()
    for number in range(200):
        engine.register(f"q{number}", f"MATCH (a)-[:T{number}]->()-[:T{number}]->(c)")
    visited, advance = [], fyke.runtime.query.Query.advance
    monkeypatch.setattr(
        fyke.runtime.query.Query,
        "advance",
        lambda own, *rest: (visited.extend(own.names), advance(own, *rest)),
    )
    (change,) = engine.apply({"src": node, "dst": node + 1, "type": "T77"} for node in (1, 2))
    assert (visited, change.query) == (["q77"], "q77")


def test_among_many_queries_a_ball_still_follows_edges_of_every_type():
    engine = Engine()
    for number in range(20):
        engine.register(f"q{number}", f"MATCH (a)-[:T{number}]->()-[:T{number}]->(c)")
    engine.register("balls", "MATCH (a)-[:T]->(b)", semantics="strong_simulation")
    engine.apply({"src": src, "dst": "b", "type": "T"} for src in ("a1", "a2"))
    changes = engine.apply({"src": "a1", "dst": "a2", "type": "OTHER"})
    assert receivers(changes) == [("balls", -1), ("balls", -1)]


def test_a_large_shared_scan_takes_in_newcomers_later_and_nobody_misses_a_change():
    engine = with_thresholds(Engine(), *range(40))
    (scan,) = shared_scans(engine)
    with_thresholds(engine, 0.5)
    engine.drop("from 1")
    for payee in range(30):
        changes = engine.apply(paid(payee, 2))
        assert receivers(changes) == [("from 0", 1), ("from 0.5", 1), ("from 2", 1)]
        assert payee > 5 or shared_scans(engine) == [scan]
    assert len(engine._core._queries.regroup()._units) == 1


def test_a_query_with_no_equivalent_comes_and_goes_without_regrouping_the_others():
    engine = Engine()
    router = engine._core._queries.regroup()
    for number in range(40):
        engine.register(str(number), f"MATCH (a)-[:T{number % 4}]->(b)", window=f"{number + 1}h")
        if number % 5 == 4:
            engine.drop(str(number - 4))
        changes = engine.apply({"src": "a", "dst": number, "type": "T0"})
        assert [each.query for each in changes] == [n for n in engine.queries() if int(n) % 4 == 0]
    assert engine._core._queries.regroup() is router
