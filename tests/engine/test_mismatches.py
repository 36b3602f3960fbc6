"""A test that no value of its kind can pass is pointed out, and so is what would mend it."""

import json
import warnings

import pytest

import fyke
from fyke import Engine, ProblemWarning, QueryWarning, limits
from tests.engine.test_sharing import shared_scans

PAID = "MATCH (a)-[t:PAID]->(b)"
PROPS = {"mcc": "7995", "bin": 411111, "rate": 0.5, "ok": True, "tags": ["new"], "id": 4}


def payment(kind="PAID", **props):
    return {"src": 9, "dst": 8, "type": kind, "ts": 1_740_996_300_000, "props": props}


def standing(query, *events, **fields):
    engine = Engine()
    engine.register("q", query, **fields)
    engine.apply(events)
    return engine


def mismatches(engine):
    problems = engine.all_problems()
    assert {problem.code for problem in problems} <= {"mismatched_kinds"}
    return [problem.message for problem in problems]


@pytest.mark.parametrize(
    ("rest", "advice"),
    [
        ("WHERE t.mcc IN [7995]", "in quotes, or load the column with --cast mcc=int"),
        ("WHERE t.mcc IN [7995, '0742']", "in quotes"),
        ("WHERE t.mcc IN $codes", "in quotes"),
        ("WHERE 7995.0 = t.mcc", "in quotes"),
        ("WHERE NOT t.mcc <> 7995", "in quotes"),
        ("MATCH ()-[{mcc: 7995}]->()", "in quotes"),
        ("MATCH ()-[*1..2 {mcc: 7995}]->()", "in quotes"),
        ("WHERE EXISTS { (a)-[u]->() WHERE u.mcc = 7995 }", "in quotes"),
        ("WITH t.mcc AS code WHERE code = 7995", "in quotes"),
        ("WITH t.mcc AS code, count(*) AS n WHERE code = 7995", "in quotes"),
        ("WITH collect(t) AS l WHERE any(e IN l WHERE e.mcc = 7995)", "in quotes"),
        ("WHERE t.bin IN ['411111']", "without quotes, or load the column with --cast bin=string"),
        ("WHERE t.rate = '0.5'", "without quotes"),
        ("WHERE t.id = '4'", "without quotes"),
        ("WHERE t.bin STARTS WITH '4111'", "toString(t.bin), or load the column with --cast"),
        ("WHERE t.bin =~ '4.*'", "toString(t.bin)"),
        ("WHERE t.ok = 'true'", "true or false"),
        ("WHERE t.bin = true", "--cast bin=bool"),
        ("WHERE t.tags CONTAINS 'new'", "IN t.tags"),
    ],
)
def test_a_test_for_a_kind_that_a_property_has_never_held_is_a_problem(rest, advice):
    engine = standing(f"{PAID} {rest} RETURN 1", payment(**PROPS), params={"codes": [31337]})
    (message,) = mismatches(engine)
    assert advice in message
    assert "31337" not in message
    assert (engine.results("q"), engine.describe("q").failed_evaluations) == ([], 0)


@pytest.mark.parametrize(
    "rest",
    [
        "WHERE t.mcc IN ['7995', null] AND t.bin = 411111.0 AND t.ok = true AND 'new' IN t.tags",
        "WHERE t.mcc IN [7995, '7995'] AND (t.bin = '411111' OR t.bin = 411111)",
        "WHERE toInteger(t.mcc) = 7995 AND toString(t.bin) STARTS WITH '4111'",
        "WHERE a.id IN [9, 'ann'] AND NOT a.id STARTS WITH 'x' AND t.ts > '2025-03-03'",
        "WHERE a = 9 AND a > b AND t.tags = ['new']",
        "WITH count(t.mcc) AS n WHERE n = 1",
        "WITH a, count(DISTINCT t.mcc) AS n WHERE n = 1",
        "UNWIND t.tags AS tag WITH tag WHERE tag = 'new'",
        "UNWIND [{mcc: 7, ts: 'x'}] AS rule WITH rule WHERE rule.mcc = 7 AND rule.ts = 'x'",
    ],
)
def test_a_test_that_can_hold_is_not_doubted(rest):
    engine = standing(f"{PAID} {rest} RETURN 1", payment(**PROPS))
    assert (mismatches(engine), engine.describe("q").warnings, engine.count("q")) == ([], [], 1)


def test_it_comes_and_goes_with_events_that_never_reach_the_queries_of_a_shared_scan():
    engine, count = Engine(), limits.LEAST_TO_SHARE_BY_CONSTANT
    for code in range(count):
        engine.register(f"q{code}", f"{PAID} WHERE t.mcc = {code}")
    engine.apply(payment())
    assert shared_scans(engine)
    assert mismatches(engine) == []
    engine.apply(payment("REFUND", mcc="0742"))
    assert len(mismatches(engine)) == count
    assert (
        engine.describe("q1")
        .problems[0]
        .message.startswith(
            "the query 'q1': t.mcc = 1 looks for numbers, but the property mcc has only held text"
        )
    )
    engine.apply(payment("REFUND", mcc=742))
    assert mismatches(engine) == []


def test_a_snapshot_that_names_no_kinds_has_them_noted_from_its_values():
    reader = standing(PAID, payment(mcc="0742")).save()
    header, parts = json.loads(reader.read()), []
    while not reader.done:
        parts.append(reader.read())
    header["uses"] = {name: uses & 7 for name, uses in header["uses"].items()}
    engine = Engine()
    engine.restore([json.dumps(header).encode(), *parts])
    with pytest.warns(ProblemWarning, match="mcc has only held text"):
        assert engine.match(f"{PAID} WHERE t.mcc = 742") == []


@pytest.mark.parametrize(
    ("test", "words"),
    [
        ("t.ts STARTS WITH '2025-03-03'", "a ts is a number"),
        ("t.ts = '03/03/2025'", "no time"),
        ("'03/03/2025' < t.ts", "no time"),
        ("t.ts IN ['2025-03-03', 'today']", "no time"),
        ("t.mcc STARTS WITH 79", "put it in quotes"),
        ("a > 8", "compare its id"),
        ("'ann' <= a", "compare its id"),
    ],
)
def test_a_test_that_its_text_shows_to_be_futile_is_warned_of_before_any_event(test, words):
    with pytest.warns(QueryWarning) as caught:
        (warning,) = standing(f"{PAID} WHERE {test}").describe("q").warnings
    assert warning.startswith(test)
    assert words in warning
    assert len(caught) == 1


def test_a_property_named_ts_may_be_text():
    engine = standing(f"{PAID} WHERE t.ts STARTS WITH '03/'", payment(ts="03/03/2025"))
    assert (engine.count("q"), engine.describe("q").warnings) == (1, [])


@pytest.mark.parametrize(
    ("expression", "value", "conversion"),
    [
        ("{} > 50", "9800.00", "toFloat"),
        ("{} > 50", "9,800.00", None),
        ("{} > 50", "1e999", None),
        ("{} > 50", "1" * 60 + "x", None),
        ("50 >= {}", " 7", "toFloat"),
        ("{} * 2", "7", "toFloat"),
        ("{} * 2", "$7", None),
        ("{} * 2", True, None),
        ("sum({})", "7.5", "toFloat"),
        ("sum({})", "7,5", None),
        ("{} * 4", 1 << 62, "toFloat"),
        ("sqrt({})", -1, None),
        ("size({})", 411111, "toString"),
        ("NOT {}", "True", "toBoolean"),
        ("NOT {}", "yes", None),
        ("1 IN {}", "1", None),
    ],
)
def test_a_failure_advises_only_a_conversion_that_works_on_its_value(expression, value, conversion):
    def evaluated(operand):
        return standing(f"{PAID} RETURN {expression.format(operand)} AS x", payment(v=value))

    (problem,) = evaluated("t.v").all_problems()
    advised = [name for name in ("toFloat", "toString", "toBoolean") if name in problem.message]
    assert advised == ([conversion] if conversion else [])
    if conversion:
        mended = evaluated(f"{conversion}(t.v)")
        assert mended.results("q")[0]["x"] is not None
        assert mended.all_problems() == []


def test_a_summary_gives_the_warnings_that_hold_at_its_end():
    queries = {"late": PAID, "misspelt": "MATCH ()-[t:PAYD]->()"}
    for graph in ([], [payment("OWNS")]):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fyke.summarise(queries, [payment()], graph=graph)
        assert [str(each.message) for each in caught] == [
            "the query 'misspelt': the graph has never held the edge type PAYD; did you mean PAID?"
        ]
