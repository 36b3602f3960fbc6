"""Values compare as they were meant: integer ids, times as text, sums, lists and repeated edges."""

import pytest

import fyke
from fyke import Engine
from tests.engine.histories import by_query

NOON, DAY = 1_709_294_400_000, 86_400_000  # On 1 March 2024.


def rows(query, events=(), **fields):
    """The rows, which must be the same whether the query or the events come first."""
    engine = Engine()
    engine.register("q", query, **fields)
    engine.apply(events)
    standing, once = (
        sorted(([*row.values()] for row in found), key=repr)
        for found in (engine.results("q"), engine.match(query, **fields))
    )
    assert repr(standing) == repr(once)
    return standing


def column(query, events, **fields):
    return [value for (value,) in rows(query, events, **fields)]


IDS = [
    *({"node": name, "props": {"code": str(name)}} for name in (7, 8, 10, -3, "007", "x")),
    {"src": 7, "dst": 10, "id": 5, "props": {"payer": 8, "text": "8"}},
]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("MATCH (a {id: 7}) RETURN a", ["7"]),
        ("MATCH (a) WHERE id(a) = $n RETURN a", ["7"]),
        ("MATCH (a) WHERE a = 7.0 RETURN a", ["7"]),
        ("MATCH (a) WHERE a.id IN [7, 8, -3] RETURN a", ["-3", "7", "8"]),
        ("MATCH (a) WHERE a.id IN [7, 'x'] RETURN a", ["7", "x"]),
        ("MATCH (a) WHERE a.id <> 7 AND a.id ENDS WITH '7' RETURN a", ["007"]),
        ("MATCH (a) WHERE a.id =~ '[1-9].*' AND a.id > 7.5 RETURN a", ["10", "8"]),
        ("MATCH (a) WHERE CASE a.id WHEN 8 THEN true END RETURN a", ["8"]),
        ("MATCH (a) WITH DISTINCT a.id AS x WHERE x = 7 RETURN x", ["7"]),
        ("MATCH (a) WITH id(a) AS x, count(*) AS n WHERE x = 6 + n RETURN x", ["7"]),
        ("MATCH (a) WITH collect(a.id) AS l UNWIND l AS x WITH x WHERE x = 8 RETURN x", ["8"]),
        ("UNWIND [7, 8.0, 9] AS n MATCH (a {id: n}) RETURN a", ["7", "8"]),
        ("MATCH ()-[t]->() MATCH (a) WHERE a.id = t.payer RETURN a", ["8"]),
        ("MATCH ()-[t]->() MATCH (a) WHERE a.id = t.text RETURN a", ["8"]),
        ("MATCH ()-[t]->() MATCH (a) WHERE a.code = t.payer RETURN a", []),
        ("MATCH (a)-[t {id: 5}]->() WHERE endNode(t) = 10 RETURN a", ["7"]),
        ("MATCH ()-[t]->() WITH DISTINCT t WHERE id(t) > 4 RETURN t.id", ["5"]),
        ("MATCH (a)-/ - ({id: 10}) /->() RETURN a", ["7"]),
        ("CALL keyword_search({keywords: [10], property: 'id', bound: 1}) YIELD root", ["10", "7"]),
        ("MATCH (a) WHERE a.code = 7 OR toString(a.id) = 7 RETURN a", []),
        ("MATCH (a) WITH DISTINCT a.code AS x WHERE x = 7 RETURN x", []),
        ("MATCH (a)-->(b) WHERE b.id < a.id RETURN a", ["7"]),
        ("MATCH (a)-->(b) WHERE b.id >= 9 AND b.id <= a.id RETURN a", ["7"]),
    ],
)
def test_an_id_compares_with_a_number_as_its_integer(query, expected):
    assert column(query, IDS, params={"n": 7} if "$" in query else {}) == expected


def test_a_simulation_takes_an_integer_id():
    assert rows("MATCH (a)-->(b {id: 10}) RETURN a", IDS, semantics="simulation") == [["a", "7"]]


def test_an_id_groups_with_its_text_and_stands_for_both():
    both = (
        "MATCH (a {id: 7}) UNWIND [a.code, a.id, 7] AS x WITH x, count(*) AS n RETURN x, x = 7, n"
    )
    assert rows(both, IDS) == [["7", True, 2], [7, True, 1]]
    union = "MATCH (a {id: 7}) RETURN id(a) AS x UNION RETURN '7' AS x"
    assert column(union, IDS) == ["7"]


@pytest.mark.parametrize("number", [2**63 - 1, -(2**63), 2.0**63, -(2.0**64), 1e300])
def test_an_id_of_any_size_compares_exactly(number):
    below, same, above = (str(int(number) + step) for step in (-1, 0, 1))
    events = [{"node": name, "props": {"n": number}} for name in (below, same, above)]
    for sign, expected in {"<": below, "=": same, ">": above}.items():
        assert column(f"MATCH (a) WHERE a.id {sign} a.n RETURN a", events) == [expected]
    assert column("MATCH (a) MATCH (b) WHERE a.id = b.n RETURN a", events) == [same] * 3


def test_queries_that_differ_in_an_integer_id_share_a_search():
    engine = Engine()
    for n in (7, 9, 10, 100):
        engine.register(f"={n}", "MATCH (a)-->() WHERE a.id = $n RETURN a", params={"n": n})
        engine.register(f">{n}", "MATCH (a)-->() WHERE a.id > $n RETURN a", params={"n": n})
    changes = engine.apply({"src": name, "dst": "hub"} for name in (7, 10, "007"))
    found = {name: [*steps] for name, steps in by_query(changes).items()}
    assert found == {"=7": [1], "=10": [2], ">7": [2], ">9": [2]}


def test_a_witness_is_found_by_an_integer_id_but_not_for_other_text():
    engine = Engine()
    engine.apply(IDS)
    engine.register("ids", "MATCH (a)-->(b) RETURN a, b.id AS b")
    engine.register("codes", "MATCH (a)-->() RETURN a.code AS a")
    assert len(engine.witness("ids", {"a": 7, "b": 10}).edges) == 1
    with pytest.raises(fyke.UnknownRowError):
        engine.witness("codes", {"a": 7})


TIMED = [{"src": f"d{day}", "dst": "b", "ts": NOON + (day - 1) * DAY} for day in (1, 2, 3)]


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("WHERE t.ts >= '2024-03-02' RETURN a", ["d2", "d3"]),
        ("WHERE $noon = t.ts RETURN a", ["d1"]),
        ("WHERE '2024-03-02' < t.ts < '2024-03-03T14:00:00+02:00' RETURN a", ["d2"]),
        ("WHERE t.ts IN [$noon, '2024-03-03T12:00Z', 'never'] RETURN a", ["d1", "d3"]),
        ("WHERE t.ts + duration('P1D') < $span.until RETURN a", ["d1"]),
        ("WHERE $noon <= t.ts < $noon + duration('P1D') RETURN a", ["d1"]),
        ("WHERE t.ts = '2024-03-03T12:00:00.000' - 2 * duration('P1D') RETURN a", ["d1"]),
        ("WHERE t.ts = '2024-03-01T12:00:00.000' + 86400000 RETURN a", ["d2"]),
        ("WHERE t.ts = '2024-03-01' + 'T' + 12 + ':00Z' + duration('P1D') RETURN a", ["d2"]),
        ("WITH DISTINCT duration('1d') AS day RETURN day + $noon", [NOON + DAY]),
        ("WHERE any(time IN [$noon] WHERE t.ts = time) RETURN a", ["d1"]),
        ("WITH DISTINCT a, t.ts AS at WHERE at > $noon RETURN a", ["d2", "d3"]),
        ("WITH b, min(t.ts) AS first WHERE first = $noon RETURN b", ["b"]),
        ("WITH collect(t.ts) AS times RETURN $noon IN times", [True]),
        ("UNWIND ['2024-03-03'] AS day WITH a, t, day WHERE t.ts > day RETURN day", ["2024-03-03"]),
        ("MATCH (c)-[{ts: $noon}]->(b) RETURN DISTINCT c", ["d1"]),
    ],
)
def test_text_beside_a_ts_is_a_time(rest, expected):
    given = {"noon": "2024-03-01T12:00:00Z", "span": {"until": "2024-03-03"}}
    params = {name: value for name, value in given.items() if f"${name}" in rest}
    assert column(f"MATCH (a)-[t]->(b) {rest}", TIMED, params=params) == expected


def test_a_property_named_ts_may_be_text_too_and_no_other_is_a_time():
    events = [{"node": "a", "props": {"ts": "2024-03-02T00:00:00Z", "at": NOON}}]
    query = "MATCH (a) RETURN a.ts > '2024-03-01', a.ts = '2024-03-02', a.at = '2024-03-01T12:00Z'"
    assert rows(query, events) == [[True, True, False]]


def test_patterns_are_compared_by_their_times():
    later, earlier = (f"MATCH ()-[t]->() WHERE t.ts > '2024-03-0{day}'" for day in (2, 1))
    found = fyke.compare(later, earlier)
    assert (found.left_in_right is not None, found.right_in_left) == (True, None)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("'n' + 1 + 2", "n12"),
        ("1 + 2 + 'n'", "3n"),
        ("'' + -0.1 + 2.0", "-0.12.0"),
        ("'n' + null", None),
        ("'2024-03-01' + 1", "2024-03-011"),
        ("{k: 'n'}.k + duration('1s')", None),
        ("reduce(l = [], text IN ['1s'] | l + duration(text))", [1000]),
        ("toInteger('9007199254740993.0')", 2**53 + 1),
        ("toInteger('-9223372036854775808.9')", -(2**63)),
        ("toInteger(' 1234567890.123456789e9 ')", 1234567890123456789),
        ("toInteger('0.99999999999999999999')", 0),
        ("toInteger('1e-99999999999999999999')", 0),
    ],
)
def test_text_and_numbers_convert_without_loss(expression, expected):
    assert repr(column(f"RETURN {expression}", [])) == repr([expected])


def test_a_sum_is_a_float_for_as_long_as_it_is_past_64_bits():
    engine = Engine()
    engine.register("q", "MATCH ()-[t]->() RETURN sum(t.wei) AS s")
    engine.apply({"src": src, "dst": "hub", "props": {"wei": 2**62 + 1}} for src in "ab")
    assert repr(engine.results("q")) == repr([{"s": 2.0**63}])
    engine.apply({"op": "delete", "src": "a", "dst": "hub"})
    assert engine.results("q") == [{"s": 2**62 + 1}]
    assert engine.describe("q").failed_evaluations == 0


def paid(dst, amount, ts=1):
    return {"src": "ann", "dst": dst, "ts": ts, "props": {"amount": amount}}


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("RETURN collect(b), collect(t.amount)", [["bob", "bob", "cat"], [5, 9, 1]]),
        ("RETURN collect(t.amount), collect(b)", [[1, 5, 9], ["cat", "bob", "bob"]]),
        ("WITH collect(b) AS unread, collect(t.amount) AS l RETURN l", [[5, 9, 1]]),
        ("RETURN collect(DISTINCT b), collect(t.amount)", [["bob", "cat"], [1, 5, 9]]),
    ],
)
def test_the_collects_of_one_projection_line_up(rest, expected):
    events = [paid("bob", 9), paid("cat", 1), paid("bob", 5)]
    assert rows(f"MATCH ()-[t]->(b) {rest}", events) == [expected]


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("RETURN count(DISTINCT t), size(collect(DISTINCT t)), count(DISTINCT [id(t)])", [2, 2, 1]),
        ("WITH t, count(*) AS n RETURN collect(n)", [[1, 1]]),
        ("MATCH ()-[t]->() RETURN count(*)", [2]),
        ("MATCH ()-[u]->() WHERE t = u RETURN count(*)", [2]),
        ("MATCH ()-[u]->() RETURN collect(t = u)", [[False, False, True, True]]),
    ],
)
def test_equal_edges_with_no_id_are_told_apart(rest, expected):
    assert rows(f"MATCH ()-[t]->() {rest}", [paid("bob", 5)] * 2) == [expected]


def test_edges_with_no_id_go_by_time_and_properties_and_not_by_their_arrival():
    events = [paid("bob", 3, ts=1), paid("bob", 1, ts=2), paid("bob", 2, ts=2)]
    query = "MATCH ()-[t]->() RETURN [e IN collect(t) | e.amount], max(t).amount"
    assert rows(query, events) == rows(query, events[::-1]) == [[[3, 1, 2], 2]]


@pytest.mark.parametrize("rest", ["RETURN t", "RETURN DISTINCT t", "RETURN collect(t)"])
def test_a_step_that_leaves_a_row_as_it_is_written_reports_nothing(rest):
    engine, pair = Engine(), {"src": "ann", "dst": "bob"}
    engine.register("q", f"MATCH ()-[t]->() {rest}")
    engine.apply([paid("bob", 5)] * 2)
    swap = {"op": "batch", "events": [pair | {"op": "delete"}, *[paid("bob", 5)] * 2]}
    assert engine.apply([swap, pair | {"op": "update", "props": {"unread": 1}}]) == []
    engine.apply(pair | {"op": "delete"})
    assert engine.results("q") in ([], [{"collect(t)": []}])


def test_a_witness_has_each_of_several_equal_edges():
    engine = Engine()
    engine.apply([paid("bob", 5)] * 3)
    engine.register("q", "MATCH (a)-[t]->() RETURN a, count(DISTINCT t) AS n")
    assert len(engine.witness("q", {"a": "ann", "n": 3}).edges) == 3


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("MATCH (a) WHERE a.id IN [7, 8, 9]", ["7"]),
        ("MATCH (a {id: 7})", ["7"]),
        ("MATCH (a) WHERE a.id IN ['7', '9']", ["7", "8"]),
        ("MATCH (a) WHERE a['id'] >= 7", ["7"]),
        ("MATCH (n) WITH collect(n) AS l UNWIND l AS a WITH a WHERE a.id IN [7, 8, 9]", ["7"]),
        ("UNWIND [7, 8, 9] AS n MATCH (a {id: n})", ["7"]),
        ("MATCH (a)-[t]->() WHERE t.id IN [5, 6]", ["7"]),
        ("MATCH ()-[t]->() WITH collect(t) AS l UNWIND l AS e WITH e.id AS a WHERE a < 9", ["5"]),
    ],
)
def test_a_property_that_repeats_its_elements_id_compares_as_that_id(query, expected):
    events = [
        {"node": 7, "props": {"id": "7"}},
        {"node": 8, "props": {"id": "9"}},
        {"src": 7, "dst": 8, "id": 5, "props": {"id": "5"}},
        {"src": 8, "dst": 7, "props": {"id": "6"}},
    ]
    assert column(f"{query} RETURN a", events) == expected
