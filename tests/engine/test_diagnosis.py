"""A query's problems, and the warnings that a program gets of them."""

import random
import warnings

import pytest

import fyke
from fyke import Engine, EventBatch, ProblemWarning
from fyke.runtime.query import Query
from tests.engine.test_sharing import shared_scans
from tests.naive.arrivals import HOUR, MINUTE, SECOND, problems_of

DAY, START = 24 * HOUR, 1_700_000_000_000
PAID = "MATCH (a)-[t:PAID]->(b)"
RATIO = f"{PAID} WHERE t.amount / t.parts > 5 RETURN a"


def edge(name, kind="PAID", ts=None, **props):
    timed = {} if ts is None else {"ts": START + ts}
    return {"id": name, "src": f"from {name}", "dst": "hub", "type": kind, "props": props, **timed}


def tick(ts):
    return {"op": "tick", "ts": START + ts}


def counts(engine, name="q"):
    return {problem.code: problem.count for problem in engine.describe(name).problems}


def standing(query=PAID, **fields):
    engine = Engine()
    engine.register("q", query, **fields)
    return engine


def test_a_window_that_sees_only_edges_with_no_time_is_a_problem_until_one_has_a_time():
    engine = Engine()
    engine.apply([edge(1), edge(2), edge(3, "LOGIN", ts=0)])
    engine.register("q", PAID, window="1d")
    (problem,) = engine.describe("q").problems
    assert (problem.code, problem.count, problem.last_seq) == ("window_without_times", 2, 3)
    assert problem.message.startswith("the query 'q': its window of 1d has seen only edges with no")
    engine.apply({"op": "delete", "node": "hub"})
    assert counts(engine) == {}
    engine.apply(edge(4))
    assert counts(engine) == {"window_without_times": 1}
    engine.apply(edge(5, ts=0))
    assert counts(engine) == {}


def test_edges_with_no_time_beside_timed_ones_are_no_problem_even_once_those_have_gone():
    engine = Engine()
    engine.retain("1d")
    engine.apply([edge(1, "OWNS"), edge(2, ts=0)])
    both = "MATCH (a)-[:OWNS]->(b)<-[:PAID]-(c)"
    engine.register("q", both, window="1d")
    engine.register("owning", both, window={"OWNS": "1h", "PAID": "1d"})
    engine.register("paying", both, window={"PAID": "1d"})
    engine.apply(tick(2 * DAY))
    assert list(engine.query_problems()) == ["owning"]
    assert "its window of 1h for OWNS" in engine.describe("owning").problems[0].message


def test_a_day_late_payment_that_makes_a_rule_miss_is_reported_though_it_is_within_the_window():
    fan_in = f"{PAID} WITH b, count(*) AS n WHERE n >= 3 RETURN b"
    events = [edge(1, ts=0), edge(2, ts=DAY), edge(3, ts=2 * DAY + 13 * HOUR)]
    later = edge("other", ts=3 * DAY + 13 * HOUR) | {"dst": "elsewhere"}
    in_order, delayed = standing(fan_in, window="3d"), standing(fan_in, window="3d")
    assert in_order.apply([*events, later])[0].row == {"b": "hub"}
    assert counts(in_order) == {}

    missed = delayed.apply([*events[:2], later, events[2], tick(4 * DAY)])
    assert [change for change in missed if change.row == {"b": "hub"}] == []
    info = delayed.describe("q")
    (problem,) = info.problems
    assert (info.late_edges, problem.code, problem.last_seq) == (0, "out_of_order", 4)
    for words in ("2023-11-17T11:13:20.000Z", "1d behind", "lateness", "--sort-by-time"):
        assert words in problem.message


def test_jitter_and_the_lead_of_ticks_are_no_problem():
    engine, rng = standing(window="5m"), random.Random(1)
    for number in range(300):
        now = number * SECOND
        engine.apply([tick(now + 30 * SECOND), edge(number, ts=now - rng.randrange(4 * SECOND))])
    assert counts(engine) == {}


def test_an_edge_that_the_retention_turns_away_is_late_for_the_window():
    engine = standing(window="1h")
    engine.retain("1h")
    engine.apply(edge(1, ts=DAY))
    assert engine.query_problems() == {}
    engine.apply(edge(2, ts=0))
    (problem,) = engine.query_problems()["q"]
    assert (problem.code, problem.count) == ("late_for_window", 1)


@pytest.mark.parametrize("seed", range(40))
def test_alone_or_in_a_shared_scan_a_window_has_the_problems_that_its_events_call_for(seed):
    rng, engine, events, now = random.Random(seed), Engine(), [], 0
    window, span = rng.choice([("1m", MINUTE), ("1h", HOUR), ("3d", 3 * DAY)])
    query = "MATCH (a)-[t:PAID|SENT]->(b) WHERE t.amount > $least"
    engine.register("q", query, window=window, params={"least": 0})
    share_timed = rng.choice([0, 0.1, 0.9, 0.9])
    for least in range(1, rng.choice([1, 6])):
        engine.register(f"alike {least}", query, window=window, params={"least": least})
    for _ in range(12):
        batch = []
        for _ in range(rng.randrange(1, 6)):
            now += rng.randrange(span // 10)
            delay = rng.choice([0, 0, rng.randrange(span // 8), rng.randrange(2 * span)])
            ts = now - delay if rng.random() < share_timed else None
            kind = rng.choice(["PAID", "SENT", "OTHER"])
            new = edge(len(events) + len(batch), kind, ts, amount=9)
            batch.append(tick(now) if rng.random() < 0.2 else new)
        engine.apply(batch)
        events += batch
        if rng.random() < 0.5:
            listed = {each.code: each.count for each in engine.query_problems().get("q", [])}
            assert listed == problems_of(events, {"PAID": span, "SENT": span})
        if rng.random() < 0.2:  # The shared scan ends, and another forms.
            engine._core.budget = engine._core.budget
    assert counts(engine) == problems_of(events, {"PAID": span, "SENT": span})


def test_a_suspended_query_is_a_problem_until_it_is_registered_again():
    engine = Engine(max_step_rows=1)
    engine.register("q", PAID)
    engine.apply({"op": "batch", "events": [edge(1), edge(2)]})
    (problem,) = engine.all_problems()
    assert (problem.code, problem.last_seq) == ("query_suspended", 1)
    assert engine.describe("q").reason in problem.message
    engine.register("q", PAID)
    assert engine.all_problems() == []


def test_each_member_of_a_shared_scan_has_the_failures_of_its_own_text_and_their_step():
    engine = Engine()
    for least in range(5):
        engine.register(f"q{least}", f"{PAID} WHERE t.amount > {least} RETURN a")
    engine.apply(edge(0, amount=9))
    assert shared_scans(engine)
    assert engine.query_problems() == {}
    engine.advance(EventBatch.from_objects([edge(1, amount="9800.00"), edge(2, amount=9)]))
    for least, (problem,) in enumerate(engine.query_problems().values()):
        assert (problem.count, problem.last_seq) == (1, 2)
        assert f"t.amount > {least} compares text with a number" in problem.message
    assert least == 4


def test_new_parameters_end_the_failures_of_the_old():
    engine = standing(f"{PAID} WHERE t.amount / $parts > 5", params={"parts": 0})
    engine.apply(edge(1, amount=9))
    assert "failed_evaluations" in counts(engine)
    engine.set_params("q", {"parts": 1})
    assert counts(engine) == {}


def test_after_an_old_replay_only_what_still_holds_is_a_problem():
    engine = standing(RATIO, window="1h")
    engine.register("untimed", "MATCH ()-[:OWNS]->()", window="1h")
    engine.apply([edge(1, ts=DAY, amount=1, parts=0), edge(2, ts=0), edge(3, "OWNS")])
    engine.problems.report(fyke.ProblemCode.FUTURE_TIMES, "long ago")
    engine._core.forget_past_problems()
    codes = [problem.code for problem in engine.all_problems()]
    assert codes == ["failed_evaluations", "window_without_times"]


def test_steps_look_into_no_query_and_a_look_only_into_those_that_had_work(monkeypatch):
    engine, examined = Engine(), []
    for number in range(40):
        engine.register(f"q{number}", f"MATCH (a)-[:T{number}]->(b)", window="1h")
    assert shared_scans(engine) == []
    engine.query_problems()
    monkeypatch.setattr(Query, "examine", lambda query: examined.append(query.names))
    for number in range(5):
        engine.advance(EventBatch.from_objects([edge(number, "T7", ts=0)]))
    assert examined == []
    engine.query_problems()
    assert examined == [["q7"]]


def warned(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ProblemWarning)
        work()
    ours = [each for each in caught if each.category is ProblemWarning]
    assert {each.filename for each in ours} <= {__file__}
    return [each.message.problem.code for each in ours]


def test_a_program_is_warned_once_of_each_kind_however_it_meets_it():
    engine, bad = standing(RATIO), edge(1, amount=70, parts=0)
    assert warned(lambda: engine.apply(edge(0, amount=70, parts=7))) == []
    assert warned(lambda: engine.apply(bad)) == ["failed_evaluations"]
    assert warned(lambda: engine.apply(bad | {"id": 2})) == []
    assert warned(lambda: engine.register("w", PAID, window="1h")) == ["window_without_times"]
    assert warned(lambda: engine.match(RATIO)) == ["failed_evaluations"]
    assert warned(lambda: engine.match(PAID, window="1h")) == ["window_without_times"]
    assert warned(lambda: engine.match(PAID)) == []
    assert warned(lambda: fyke.summarise(RATIO, [bad])) == ["failed_evaluations"]


def test_a_long_stream_of_single_events_is_warned_within_a_few_hundred_steps():
    engine = standing(RATIO)

    def apply(count, **props):
        for number in range(count):
            engine.apply(edge(number % 2, amount=number, **props))

    assert warned(lambda: apply(10_000, parts=1)) == []
    assert warned(lambda: (apply(1, parts=0), apply(256, parts=1))) == ["failed_evaluations"]
