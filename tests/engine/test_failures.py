"""Which evaluations count as failed, and what is kept as an example of them."""

import random

import pytest

from fyke import Engine
from tests.engine.histories import seeded
from tests.naive.graph import Graph
from tests.naive.language.failures import fails
from tests.naive.language.interpreter import Run
from tests.naive.language.text import text_of


def paid(src="ann", **props):
    return {"src": src, "dst": "bob", "ts": 1, "props": props}


def engine_with(query, events, *, late=False, **fields):
    """It has the query as `q`, which if it is `late` was registered after the events."""
    engine = Engine()
    engine.apply(events if late else [])
    engine.register("q", query, **fields)
    engine.apply([] if late else events)
    return engine


def failures(engine, name="q"):
    return engine.describe(name).failed_evaluations


def message(engine, name="q"):
    (problem,) = (each for each in engine.describe(name).problems if "fail" in each.code)
    return problem.message


either_first = pytest.mark.parametrize("late", [False, True])


@either_first
@pytest.mark.parametrize(
    ("rest", "words"),
    [
        (
            "WHERE t.text > 50 RETURN a",
            "t.text > 50 compares text with a number, where t.text is '9800.00'",
        ),
        (
            "WHERE t.amount / t.parts > 5 RETURN a",
            "t.amount / t.parts divides by zero, where t.amount is 70 and t.parts is 0",
        ),
        ("WHERE a.id > t.amount RETURN a", "where a.id is 'ann' and t.amount is 70"),
        ("RETURN -t.text", "-t.text meets a value of the wrong kind, where t.text is '9800.00'"),
        ("RETURN sum(t.text)", "sum(t.text) meets a value of the wrong kind"),
        ("WITH DISTINCT t.parts AS n RETURN 1 % n", "1 % n divides by zero, where"),
        ("UNWIND [1e308, 1.5e308] AS x RETURN sum(x)", "sum(x) gives no 64-bit integer or finite"),
        ("WHERE t.long < 1 RETURN a", f"where t.long is 'x{'é' * 29}'"),
    ],
)
def test_a_failure_is_counted_once_and_its_example_outlasts_the_row(rest, words, late):
    event = paid(text="9800.00", amount=70, parts=0, long="x" + "é" * 999)
    engine = engine_with(f"MATCH (a)-[t]->() {rest}", [event], late=late)
    engine.results("q")
    engine.count("q")
    assert failures(engine) == 1
    engine.apply([{"op": "delete", "node": "ann"}, paid("cat")])
    assert words in message(engine)


def test_an_example_shows_no_parameter():
    query = "WITH $least AS least MATCH ()-[t]->() WHERE t.amount > least RETURN t"
    words = message(engine_with(query, [paid(amount=1)], params={"least": "a secret"}))
    assert "t.amount is 1" in words
    assert "secret" not in words


@pytest.mark.parametrize(
    "guard", ["t.parts <> 0", "t.missing = 1", "t.parts > b.least AND b.least >= 0"]
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_failure_does_not_count_where_another_condition_rejects_the_row(guard, order):
    division = "t.amount / t.parts > b.least" if "b." in guard else "t.amount / t.parts > 5"
    query = f"MATCH ()-[t]->(b) WHERE {' AND '.join([guard, division][::order])} RETURN t"
    events = [{"node": "bob", "props": {"least": 0}}, paid(amount=70, parts=0)]
    assert failures(engine_with(query, events)) == 0


def test_a_failure_that_is_set_aside_is_no_example():
    query = "MATCH ()-[t]->() RETURN [1 / t.n > 0 AND t.n > 0, -t.s, 2 / t.n > 0 OR t.n = 0]"
    engine = engine_with(query, [paid(n=0, s="x")])
    assert failures(engine) == 1
    assert "-t.s meets" in message(engine)


def test_a_bound_that_is_carried_to_a_text_does_not_hide_its_failure():
    query = "MATCH ()-[t]->()-[u]->() WHERE t.n > 5 AND t.n < u.n RETURN t"
    engine = engine_with(query, [{"src": "bob", "dst": "cat", "props": {"n": "9"}}, paid(n=7)])
    assert "t.n < u.n compares text with a number, where u.n is '9'" in message(engine)


def test_every_earlier_row_is_looked_over_however_many_there_are():
    events = [paid(f"n{n}", amount=n) for n in range(60_000)] + [paid(amount="1")]
    for rest in ("WHERE t.amount > 50 RETURN a", "RETURN t.amount > 50"):
        assert failures(engine_with(f"MATCH (a)-[t]-() {rest}", events, late=True)) >= 1


def test_rows_that_are_too_many_to_look_over_do_not_hold_up_a_registration():
    events = [{"src": src, "dst": dst, "props": {"n": 1}} for src in range(40) for dst in range(40)]
    query = "MATCH ()-[t]->()-->()-->()-->()-->()-->(z) RETURN t.n / 0, z"
    assert 0 < failures(engine_with(query, events, late=True)) < 10**6


@pytest.mark.parametrize(
    ("rest", "failing_most"),
    [
        ("WHERE t.text > {} RETURN t", [1, 2, 30]),
        ("WHERE t.kind = {} AND 1 / t.parts > 0 RETURN t", [2]),
        ("WHERE t.kind = {} AND 1 / b.parts > 0 RETURN t", [2]),
        ("WHERE t.kind = {} RETURN 1 / t.parts", [2]),
    ],
)
def test_a_query_that_shares_a_search_has_the_failures_that_it_would_have_alone(rest, failing_most):
    queries = {n: " " * n + "MATCH ()-[t]->(b) " + rest.format(n) for n in (1, 2, 30)}
    events = [{"node": "bob", "props": {"parts": 0}}, *[paid(text="9", kind=2, parts=0)] * 2]
    engine = Engine()
    for n, query in queries.items():
        engine.register(str(n), query)
    engine.apply(events)
    alone = {n: failures(engine_with(query, events)) for n, query in queries.items()}
    assert {n: failures(engine, str(n)) for n in queries} == alone
    assert [n for n, count in alone.items() if count == max(alone.values())] == failing_most
    for n in failing_most:
        assert (f"t.text > {n} " if "text" in rest else ".parts divides") in message(engine, str(n))


def random_condition(rng, names, depth):
    def number():
        read = ("property", ("variable", rng.choice(names)), rng.choice("xy"))
        other = ("property", ("variable", names[-1]), "x")
        return (rng.choice("/-+"), other, read) if rng.random() < 0.4 else read

    if depth and rng.random() < 0.8:
        operands = (random_condition(rng, names, depth - 1) for _ in range(2))
        return (rng.choice(["AND", "AND", "OR"]), *operands)
    first, last = (("property", ("variable", names[at]), "y") for at in (0, -1))
    sides = [("-", first, last) if len(names) > 1 else ("constant", 1), number()]
    return ("compare", [rng.choice(["=", "<>", "<", ">="])], sides)


@either_first
@seeded
def test_a_row_fails_just_where_the_twin_says(seed, late):
    rng = random.Random(seed)
    condition = random_condition(rng, rng.choice([["t"], ["a", "t"]]), 2)
    rest = rng.choice(["WHERE {} RETURN a", "RETURN {}", "WITH DISTINCT a, t RETURN {}"])
    query = "MATCH (a)-[t]->() " + rest.format(text_of(condition))
    for _ in range(4):
        own, theirs = ({key: rng.choice([0, 0, 1, 2, "1", None]) for key in "xy"} for _ in range(2))
        events, graph = [{"node": "ann", "props": own}, paid(**theirs)], Graph()
        graph.step({"op": "batch", "events": events})
        row = {"a": graph.nodes["ann"], "t": next(iter(graph.edges.values()))}
        expected = fails(Run(graph, "distinct_edges", {}), condition, row)
        assert bool(failures(engine_with(query, events, late=late))) == expected, (query, events)
