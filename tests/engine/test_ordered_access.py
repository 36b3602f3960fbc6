"""Inequalities that an index answers: in joins, and between the times of a hub's edges."""

import random
from collections import Counter
from itertools import pairwise

import pytest

from benchmarks.planner.busy import RULES, payments_over
from fyke import Definition, Engine, EventBatch, ProblemWarning
from fyke.flow import interval_trees
from fyke.flow.interval_trees import Trees
from fyke.language import plan_query
from fyke.language.plan.optimizations import ALL, Optimization
from fyke.native import entry
from fyke.runtime.metering import Meter
from fyke.store.runs import MOST
from tests.engine.histories import briefly_seeded, by_step, differences, history, in_calls, seeded
from tests.engine.queries.expressions import compared
from tests.engine.queries.phrasings import both, constant, match, read, returns
from tests.engine.standing import standing
from tests.naive.language.query import Query
from tests.naive.language.trees import Hop, NodePattern
from tests.naive.subgraph import bag


@entry
def change(trees: Trees, root: int, number: int, low: int, high: int, diff: int) -> int:
    return interval_trees.change(trees, root, number, low, high, diff)


@entry
def ask(trees: Trees, root: int, low: int, high: int, index: int) -> tuple[int, int]:
    trees.found.clear()
    interval_trees.search(trees, root, low, high, high - 3, high + 3)
    return interval_trees.rank(trees, root, low), interval_trees.select(trees, root, index, -1)


@seeded
def test_a_tree_of_intervals_answers_as_a_sorted_list_does(seed):
    rng, trees, root, copies = random.Random(seed), Trees(), 0, Counter()
    ends = {number: (rng.randrange(20), rng.randrange(20)) for number in range(1, 40)}
    for _ in range(200):
        number = rng.choice([*ends])
        diff = rng.choice([1, 2, -copies[number] or 1, -min(1, copies[number]) or 1])
        root = change(trees, root, number, *ends[number], diff)
        copies[number] += diff
        lows = sorted(ends[number][0] for number in copies.elements())
        low, high, index = rng.randrange(20), rng.randrange(20), rng.randint(-1, len(lows))
        selected = lows[index] if 0 <= index < len(lows) else -1
        assert ask(trees, root, low, high, index) == (sum(each <= low for each in lows), selected)
        assert sorted(trees.found.array()) == sorted(
            n for n in +copies if low <= ends[n][0] <= high and abs(ends[n][1] - high) <= 3
        )


def work_of(rule, minutes, partners, window, monkeypatch):
    """The units of work that the matchers and the stages do, all told."""
    spent = []
    monkeypatch.setattr("fyke.limits.WORK_PER_SLICE", 500)
    monkeypatch.setattr(Meter, "charge", lambda meter, work: spent.append(work))
    payments = payments_over(minutes, partners)
    engine = standing(rule.query, *payments, window=f"{minutes // 2}m" if window else None)
    assert window or engine.count("q") == rule.count(payments)
    return sum(spent)


@pytest.mark.parametrize(("partners", "window"), [(1, False), (None, False), (1, True)])
@pytest.mark.parametrize("rule", RULES)
def test_ten_times_the_payments_of_an_account_take_about_ten_times_the_work(
    rule, partners, window, monkeypatch
):
    few, many = (work_of(RULES[rule], size, partners, window, monkeypatch) for size in (600, 6000))
    assert 0 < many < 20 * few


def test_a_hubs_first_rows_are_found_by_time_too():
    rule, payments = RULES["Money that leaves within ten minutes"], payments_over(3000, None)
    engine = standing("RETURN 1", *payments)
    engine.register("late", rule.query, index="none")
    view = engine._core._queries["late"].matcher.view
    assert engine.count("late") == rule.count(payments)
    assert 0 < view.scanned < 100 * len(payments)


def timed_chain(rng, names):
    """Two or three edges through a hub, whose times are close."""
    conditions = []
    for one, other in pairwise(names):
        earlier, later, gap = read(one, "ts"), read(other, "ts"), constant(rng.choice([0, 3, 8]))
        difference = ("-", later, earlier)
        conditions += rng.choice(
            [
                [compared(earlier, "<", later), compared(later, "<=", ("+", earlier, gap))],
                [compared(("call", "abs", difference), "<", gap)],
                [
                    compared(difference, ">=", gap),
                    compared(("-", later, constant(9)), "<", earlier),
                ],
            ]
        )
    hops = [
        Hop(name, rng.choice([["R"], []]), rng.choice(["right", "left", "either"]))
        for name in names
    ]
    parts = [
        NodePattern("a", [["Start"]]),
        hops[0],
        "b",
        hops[1],
        "c",
        *[hops[-1], "d"][: 2 * (len(hops) - 2)],
    ]
    window = rng.choice([None, "150ms"])
    return Query([[match(*parts, where=both(*conditions)), returns(*names)]], window=window)


def hub_events(rng):
    def payment(number, *ends):
        src, dst = rng.sample(ends, 2)
        time = {"ts": rng.randrange(100, 200)} if rng.random() < 0.95 else {}
        return {"src": src, "dst": dst, "type": rng.choice("RRRS"), "id": number} | time

    others = rng.choice([["p"], ["p", "hub"], range(200)])
    graph = [payment(number, "hub", rng.choice(others)) for number in range(MOST + 60)]
    events = [{"op": "batch", "events": [{"node": "s", "labels": ["Start"]}, *graph]}]
    for number in range(-12, 0):
        gone = {"op": "delete", "type": "R", "id": rng.choice([number - 1, rng.randrange(MOST)])}
        tick, new = (
            {"op": "tick", "ts": 250 + 4 * (number + 12)},
            payment(rng.randrange(MOST), "hub", "p"),
        )
        events += [payment(number % 3 - 3, "s", "hub"), rng.choice([gone, tick, new])]
    return events


@briefly_seeded
def test_a_hubs_edges_by_time_are_those_that_the_twin_finds(seed, tiny_slices, monkeypatch):
    monkeypatch.setattr("fyke.limits.WORK_PER_SLICE", 200)
    rng = random.Random(f"times {seed}")
    query, events = timed_chain(rng, "xy"), hub_events(rng)
    engine, results = Engine(), history(query, events)
    engine.register("q", **query.definition(), index="none")
    changes = [change for call in in_calls(rng, events) for change in engine.apply(call)]
    assert by_step(changes) == differences(results)
    assert bag(engine.results("q")) == results[-1]


@briefly_seeded
def test_bounds_through_a_chain_of_times_lose_no_match(seed, tiny_slices, monkeypatch):
    """The twin is too slow for two edges at a hub, so the search with no such bounds stands in."""
    monkeypatch.setattr("fyke.limits.WORK_PER_SLICE", 5000)
    rng, found = random.Random(f"chains {seed}"), []
    definition, events = Definition.of(timed_chain(rng, "xyz").definition()), hub_events(rng)
    for optimizations in (ALL, ~Optimization.TIME_ORDER):
        engine = Engine()
        engine.install("q", engine.prepare(plan_query(definition, optimizations)))
        found.append([engine.tally(EventBatch.from_objects([event])) for event in events])
    assert found[0] == found[1]


def test_a_property_named_ts_is_compared_in_place_of_a_hubs_times():
    engine = standing("MATCH ()-[i]->(m)-[o]->() WHERE i.ts < o.ts < i.ts + 2 RETURN o.id AS o")
    for time in range(0, 10 * 3 * MOST, 10):
        engine.apply(
            [{"src": "m", "dst": time, "ts": time}, {"src": -time - 1, "dst": "m", "ts": time}]
        )
    engine.apply({"src": "m", "dst": "far", "id": "odd", "ts": 1, "props": {"ts": 90_001}})
    assert [change.row for change in engine.apply({"src": "s", "dst": "m", "ts": 90_000})] == [
        {"o": "odd"}
    ]


def test_an_indexed_inequality_between_text_and_a_number_is_a_failed_evaluation():
    engine = standing("MATCH (a:A) MATCH (b:B) WHERE a.n < b.n RETURN a, b")
    with pytest.warns(
        ProblemWarning, match="a.n < b.n compares text with a number, where a.n is 1"
    ):
        engine.apply(
            {"node": label, "labels": [label], "props": {"n": n}}
            for label, n in (("A", 1), ("B", "2"))
        )
    assert engine.results("q") == []
