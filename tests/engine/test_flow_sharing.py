"""Rules of several stages share the stages that they have in common, and stay apart in all else."""

import warnings

import pytest

from benchmarks.planner.copies import FAMILIES
from fyke import Engine, ProblemCode
from tests.engine.standing import edge

SENDERS = """
MATCH (a)-[t]->(b) WHERE t.amount >= $least
WITH b, count(DISTINCT a) AS n WHERE n >= $senders RETURN b, n"""


def sharers(engine, name):
    """For each stage, how many queries it runs for."""
    plan = engine.explain(name)
    return [stage.get("shared_by", 1) for stage in plan.get("stages", [plan])]


def with_senders(engine=None, **params_by_name):
    engine = engine or Engine()
    for name, (least, senders) in params_by_name.items():
        engine.register(name, SENDERS, params={"least": least, "senders": senders})
    engine.apply({"node": "first"})
    return engine


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: f"{family.rule} {family.parameter}")
def test_copies_of_an_example_rule_share_every_search(family):
    engine = Engine()
    for copy in range(4):
        engine.maintain(str(copy), family.definition(copy))
    engine.apply({"node": "first"})
    plan = engine.explain("3")
    searches = [each for each in plan.get("stages", [plan]) if "algorithm" in each]
    assert {each["shared_by"] for each in searches} == {4}


def test_a_member_is_not_blamed_for_a_division_that_its_own_condition_prevents():
    engine = Engine()
    text = "MATCH ()-[t]->(b) WHERE t.parts > $k AND t.amount / t.parts > 1 RETURN b, count(*)"
    for least in (0, -5):
        engine.register(str(least), text, params={"k": least})
    engine.apply({"node": "first"})
    engine.apply(edge("uv", amount=4, parts=0))
    assert [engine.describe(name).failed_evaluations for name in ("0", "-5")] == [0, 1]


def test_the_members_memory_adds_up_to_that_of_their_flow():
    payments = [{"src": n, "dst": n % 99, "props": {"amount": 9}} for n in range(20_000)]
    totals = []
    for engine in (with_senders(one=(5, 999)), with_senders(one=(5, 999), other=(5, 1000))):
        engine.apply(payments)
        totals.append(sum(engine.describe(name).memory_bytes for name in engine.queries()))
    assert sharers(engine, "one")[0] == 2
    assert totals[1] == pytest.approx(totals[0], rel=0.1)


def test_names_and_spaces_do_not_matter():
    engine = with_senders(one=(5, 2))
    text = (
        "match (x)-[e]->(y)  where e.amount>=5 with y,count(distinct x) as k where k>=2 return y,k"
    )
    engine.register("other", text, key=["y"])
    changes = engine.apply([edge("ux", amount=5), edge("vx", amount=6)])
    assert {change.query: change.row for change in changes} == {
        "one": {"b": "x", "n": 2},
        "other": {"y": "x", "k": 2},
    }
    assert sharers(engine, "one") == [2, 2, 2]


def test_rules_that_differ_before_a_group_share_its_search():
    assert sharers(with_senders(one=(5, 2), other=(9, 2)), "one") == [2, 1, 1]


def test_different_rules_share_the_search_that_they_have_in_common():
    engine = Engine()
    for name in ("min", "max"):
        engine.register(name, f"MATCH ()-[t]->(b) RETURN b, {name}(t.amount) AS x")
    engine.apply([edge("ux", amount=5), edge("vx", amount=6)])
    assert [engine.results(name)[0]["x"] for name in ("min", "max")] == [5, 6]
    assert sharers(engine, "min") == [2, 1]


def test_fixed_patterns_share_a_scan_whatever_their_variables():
    engine = Engine()
    for name in "xyz":
        engine.register(name, f"MATCH ()-[{name}]->(b) WHERE {name}.amount > {ord(name)} RETURN b")
    assert len(engine._core._queries.regroup()._units) == 1


def test_a_looser_rule_widens_the_flow_and_its_leaving_narrows_it_again():
    engine = with_senders(one=(5, 1), other=(9, 1))
    engine.apply(edge("ux", amount=1))
    with_senders(engine, loose=(0, 1))
    assert (sharers(engine, "one")[0], engine.results("loose")) == (3, [{"b": "x", "n": 1}])
    engine.drop("loose")
    engine.apply(edge("vx", amount=1))
    search = engine.explain("one")["stages"][0]
    assert (search["shared_by"], search["rows"]) == (2, 0)


def test_a_rule_that_passes_its_budget_takes_no_other_member_with_it():
    engine = with_senders(Engine(max_step_rows=20), loose=(0, 1), one=(5, 1), other=(9, 1))
    engine.apply(edge("ux", amount=7))
    flood = [{"src": n, "dst": "y", "props": {"amount": 1}} for n in range(50)]
    with warnings.catch_warnings(action="ignore"):
        changes = engine.apply({"op": "batch", "events": [*flood, edge("vx", amount=7)]})
    assert [(each.query, each.diff, each.row["n"]) for each in changes] == [
        ("one", -1, 1),
        ("one", 1, 2),
    ]
    assert [engine.describe(name).status for name in engine.queries()] == [
        "suspended",
        "running",
        "running",
    ]
    assert (engine.describe("one").added, engine.describe("one").removed) == (2, 1)
    for number in range(100):
        engine.apply({"node": number})
    assert sharers(engine, "one")[0] == 2


@pytest.mark.filterwarnings("ignore::fyke.ProblemWarning")
def test_each_member_is_told_of_failures_in_its_own_words_and_of_late_edges():
    engine = Engine()
    for name in "xy":
        text = f"MATCH ()-[{name}]->(b) RETURN b, sum(1 / {name}.parts) AS s"
        engine.register(name, text, window="1s")
    engine.apply([edge("ux", parts=0) | {"ts": 5000}, edge("vx", parts=1) | {"ts": 1}])
    for name in "xy":
        info = engine.describe(name)
        problems = {problem.code: problem for problem in info.problems}
        assert (sharers(engine, name)[0], info.failed_evaluations, info.late_edges) == (2, 1, 1)
        assert (
            f"1 / {name}.parts divides by zero" in problems[ProblemCode.FAILED_EVALUATIONS].message
        )
        assert problems[ProblemCode.LATE_FOR_WINDOW].count == 1
    assert engine.query_problems().keys() == {"x", "y"}


def test_a_path_query_that_joins_a_flow_keeps_its_rows_totals_and_witnesses():
    engine, text = Engine(), "MATCH (a {team: $team})-/ -+ /->(b) RETURN a, b"
    engine.register("one", text, params={"team": 1})
    engine.apply([{"node": "u", "props": {"team": 1}}, edge("uv")])
    engine.register("other", text, params={"team": 2})
    assert [change.query for change in engine.apply(edge("vw"))] == ["one"]
    assert (sharers(engine, "one"), engine.count("one"), engine.describe("one").added) == (
        [2],
        2,
        2,
    )
    assert len(engine.witness("one", {"a": "u", "b": "w"}).edges) == 2


def test_nothing_is_left_once_every_member_has_gone():
    engine = with_senders(one=(5, 1), other=(9, 1))
    engine.register("third", SENDERS, params={"least": 1, "senders": 1})
    for name in engine.queries():
        engine.drop(name)
    assert engine.apply(edge("ux", amount=9)) == []
    assert not engine._core._queries._flows._classes
    assert not engine._core.graph.pins
