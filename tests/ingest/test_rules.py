"""Mappings of JSON records, and rules that make several nodes and edges of a record or a row."""

import json
import random
import textwrap
from bisect import bisect_left
from collections import Counter
from itertools import product

import pytest
from pydantic import ValidationError

from fyke_server.ingest.errors import InputError
from fyke_server.ingest.mapping import objects
from fyke_server.ingest.mapping.mapper import Mapper
from fyke_server.ingest.mapping.objects import read_objects
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.records import Records
from tests.naive.graph import Graph
from tests.naive.mapping import events_of

FIELDS = ["a", "b", "p.a", "p.q.b"]
SCALARS = ["007", "7", 7, 2**70, 'q"\\\n\u00e9', "null", "", "{", 1.5, True, None]
ENDS = {"map": {"src": "a", "dst": "b"}}


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def mapped(mapping, *values, **more):
    mapper = Mapper(mapping)
    rows, faults = mapper.map(Records("t:0:", range(len(values)), values, **more))
    return [step and json.loads(step) for step in rows.select(mapper.step)[:, 0]], faults


def random_record(rng):
    def value():
        return rng.choice(SCALARS * 3 + [[1], {"x": 1}])

    whole = {
        "a": value(),
        "b": value(),
        "p": {"a": value(), "q": {"b": value()}},
        "n": rng.randrange(3),
    }
    whole["l"] = rng.choice([[], [{"a": value()}, {"a": value()}], {"a": 1}, None])
    odd = rng.choice([{}] * 8 + [{"p.a": value()}, {"p": 1}, {"n": "1"}])
    return {key: own for key, own in (whole | odd).items() if rng.random() < 0.95}


def random_rule(rng, roles):
    each = rng.random() < 0.3

    def template():
        field = rng.choice(FIELDS + ["l.a"] * 4 * each)
        return rng.choice(["{%s}", "{%s}", "x:{%s}", "{n}/{%s}"]) % field

    tests = [("a", ["7", True]), ("n", {"above": 0}), ("p.a", {"present": rng.random() < 0.8})]
    rule = {role: template() for role in roles}
    rule |= {"when": dict(rng.sample(tests, rng.choice([0, 0, 1, 2])))}
    rule |= {"props": {"v": template(), "w": rng.choice([template(), "text", 1.5, [1, "x"]])}}
    return rule | ({"each": "l"} if each else {})


@pytest.mark.parametrize("seed", range(15))
def test_rules_make_what_they_would_of_each_record_alone(seed):
    rng = random.Random(seed)
    nodes = [random_rule(rng, ["node"]) | {"labels": ["A"]} for _ in range(rng.randint(1, 2))]
    edges = [random_rule(rng, ["src", "dst", "type", "id"]) | {"src_labels": ["B"]}]
    records = [random_record(rng) for _ in range(60)]
    texts = [json.dumps(record).encode() for record in records]
    steps, faults = mapped(Mapping(nodes=nodes, edges=edges), *texts)
    for row, record in enumerate(records):
        try:
            events = events_of(record, nodes, edges)
        except KeyError:
            assert (steps[row], row in faults) == (None, True), record
        else:
            assert faults.get(row) is None, record
            assert steps[row] == ({"op": "batch", "events": events} if events else None), record


def test_flags_read_nested_fields_and_keep_the_rest_as_properties(table):
    record = {"from": {"id": 2**70, "bank": "x"}, "to": "007", "at": "2025-03-03", "sum": "9.50"}
    fields = {"src": "from.id", "dst": "to", "ts": "at"}
    ((_, event),) = table(lines(record | {"id": 5, "tags": [1]}), map=fields, cast={"sum": "float"})
    assert event == {
        **{"src": str(2**70), "dst": "007", "type": "EDGE", "id": "5", "ts": 1740960000000},
        "props": {"from.bank": "x", "sum": 9.5, "tags": [1]},
    }


def test_a_record_can_say_what_it_does_and_what_its_labels_are(table):
    text = lines({"key": 1, "labels": ["A", "B"]}, {"key": 1, "op": "DELETE"})
    assert [event for _, event in table(text, map={"node": "key"})] == [
        {"node": "1", "labels": ["A", "B"]},
        {"node": "1", "op": "delete"},
    ]


def test_events_stay_events_beside_a_table_that_needs_flags(table, said):
    assert table(lines({"node": "a"}), **ENDS) == [(1, {"node": "a"})]
    assert "it holds events already" in said[0]
    assert table(lines({"src": 1, "dst": 2}), format="json", type="T")[0][1]["type"] == "T"


def test_the_same_rules_read_a_table_and_json(table):
    keys = {
        "parallel": True,
        "cast": {"born": "time"},
        "nodes": [
            {"node": "p:{who}", "labels": ["Person", "{role}", "{born}x"], "props": ["born"]}
        ],
        "edges": [
            {"each": "to", "src": "p:{who}", "dst": "p:{to}", "when": {"n": {"at_least": 2}}},
            {
                "src": "p:{who}",
                "dst": "world",
                "when": {"who": {"matches": "[0-9]+"}},
                "props": ["n"],
            },
        ],
    }
    rows = 'Who;role;born;to;n\n007;Spy;1970-01-02;"a; b";2,5\nm;;1970-01-01;c;1,0\n'
    records = lines(
        {"who": "007", "role": "Spy", "born": "1970-01-02", "to": ["a", "b"], "n": 2.5},
        {"who": "m", "role": None, "born": "1970-01-01", "to": "c", "n": 1.0},
    )
    from_rows, from_records = (
        [step["events"] for _, step in table(text, ids=True, **keys)]
        for text in (rows, "\n" + records)
    )
    assert from_rows == from_records
    assert [len(events) for events in from_rows] == [4, 1]
    assert from_rows[0][0]["labels"] == ["Spy", "1970-01-02x", "Person"]
    assert from_rows[0][0]["props"] == {"born": 86_400_000}
    assert len({edge["generated_id"] for edge in from_rows[0][1:]}) == 3


def test_a_topic_has_fields_of_its_own():
    rule = {"src": "{$key}", "dst": "{$topic}", "ts": "{$timestamp}"}
    steps, _ = mapped(
        Mapping(edges=[rule], parallel=True), b"{}", topic="t", keys=[b"k"], times=[5]
    )
    assert steps == [{"src": "k", "dst": "t", "type": "EDGE", "generated_id": "t:0:0", "ts": 5}]


def test_a_delimited_record_is_read_cell_by_cell():
    mapping = Mapping(format="delimited", columns=["src", "dst", "n"])
    steps, faults = mapped(mapping, b'007,"b,c",1.5\n', b"a,b,007", b"a,b,", b"a,b", b'"', None)
    assert [step.get("props") for step in steps[:3]] == [{"n": 1.5}, {"n": "007"}, None]
    assert (steps[0]["src"], steps[0]["dst"], sorted(faults)) == ("007", "b,c", [3, 4, 5])


def test_a_record_of_too_many_fields_is_refused_alone(monkeypatch):
    monkeypatch.setattr(objects, "MAX_FIELDS", 4)
    extras = [{"c": 1, "d": 1}, {"e": 1}, {"c": {"d": {"e": 1}}}]
    texts = [json.dumps({"a": 1, "b": 2} | extra).encode() for extra in extras]
    steps, faults = mapped(Mapping(**ENDS), *texts)
    assert ([step and step["props"] for step in steps], list(faults)) == ([*extras[:2], None], [2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1}', "the record has no field 'b' for its dst"),
        ('{"a": 1, "b": null}', "the row has no dst: field 'b' is empty"),
        ('{"a": [1], "b": 2}', r"field 'a': '\[1\]' is a list or an object"),
        ('{"a": 1, "b": 2, "ts": "03/04/2025"}', "field 'ts': '03/04/2025' .*--date-order"),
        ('{"a": 1, "b": 2, "n": "x"}', "field 'n': 'x' is no int"),
        ('{"a": 1, "b": ', "invalid JSON"),
    ],
)
def test_a_bad_record_is_reported_with_its_line_and_skipped_only_on_request(table, text, message):
    text = '{"a": 1, "b": 2}\n\n' + text
    with pytest.raises(InputError, match=f"t.jsonl:3: {message}"):
        table(text, "t.jsonl", cast={"n": "int"}, **ENDS)
    assert len(table(text, "t.jsonl", cast={"n": "int"}, skip_bad_rows=True, **ENDS)) == 1


def test_a_rule_that_names_no_column_of_a_table_is_refused(table):
    for rule in ({"src": "{a}", "dst": "{c}"}, {"src": "{a}", "dst": "{b}", "props": ["c"]}):
        with pytest.raises(InputError, match="there is no column 'c'"):
            table("a,b\n1,2\n", edges=[rule])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"src": "payer", "dst": "payee"}, "a field is written {payer}"),
        ({"src": "{a", "dst": "{b}"}, "stray brace"),
        ({"src": "{a}", "dst": "{b}", "op": "upsert"}, "replace, update, delete"),
        ({"src": "{a}", "dst": "{b}", "props": "all"}, "a list of fields"),
        ({"src": "{a}", "dst": "{b}", "when": {"a": {"matches": "("}}}, "no regular expression"),
    ],
)
def test_a_mistake_in_a_rule_is_named(rule, message):
    with pytest.raises(ValidationError, match=message):
        Mapping(edges=[rule])


@pytest.mark.parametrize("pattern", [r"[\w-.]+", "{x}", r"\Qa.b\E", "a)(b", r"\w{1000}"])
def test_a_pattern_that_could_not_run_is_refused_with_the_mapping(pattern):
    with pytest.raises(ValidationError, match="is no regular expression"):
        Mapping(nodes=[{"node": "{a}", "when": {"a": {"matches": pattern}}}])


@pytest.mark.parametrize("props", ["*", ["tags.app.io/name"]])
def test_a_nested_key_may_have_dots(props):
    mapping = Mapping(nodes=[{"node": "{a}", "props": props}])
    steps, _ = mapped(mapping, b'{"a": 1, "tags": {"app.io/name": "web"}}')
    assert steps[0]["props"] == {"tags.app.io/name": "web"}


def test_a_record_that_goes_too_deep_is_refused_alone():
    mapping = Mapping(map={"node": "a"})
    steps, faults = mapped(mapping, b'{"a": 1, "%s": 1}' % (b"x." * 3000), b'{"a": 2}')
    assert (steps, list(faults)) == ([None, {"node": "2"}], [0])

    def nested(depth):
        return b'{"a": 1, "z": %s}' % (b"[" * depth + b"]" * depth)

    # Just short of what cannot be decoded is what cannot be encoded again.
    depths = range(1, 10**5)
    unread = bisect_left(depths, True, key=lambda at: bool(read_objects([nested(at)], mapping)[1]))
    steps, faults = mapped(mapping, *map(nested, range(unread - 8, unread)), b'{"a": 2}')
    assert steps[-1] == {"node": "2"}
    assert set(faults.values()) <= {"the JSON is nested too deeply"}


def test_a_far_date_with_nanoseconds_keeps_its_year():
    mapping = Mapping(map={"node": "a"}, cast={"t": "time"}, time_format="%Y-%m-%d %H:%M:%S%.9f")
    steps, _ = mapped(mapping, b'{"a": 1, "t": "9999-12-31 23:59:59.999000001"}')
    assert steps[0]["props"] == {"t": 253_402_300_799_999}


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl"])
def test_records_that_repeat_an_edge_with_properties_are_refused(table, name):
    text = lines(*({"a": a, "b": b, "n": 1} for a, b in ["xy", "yx", "xy"]))
    text = "\n" + text if name == "t.jsonl" else "a,b,n\nx,y,1\ny,x,1\nx,y,1\n"
    rule = {"src": "{a}", "dst": "{b}", "props": ["n"]}
    assert len(table(text, name, edges=[rule], parallel=True)) == 3
    assert len(table(text, name, edges=[rule, rule | {"op": "delete"}])) == 3
    for keys in (ENDS, {"edges": [rule], "nodes": [{"node": "{a}"}]}):
        with pytest.raises(InputError, match=f"{name}:4: .*--parallel"):
            table(text, name, **keys)


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl"])
def test_each_rule_says_for_itself_whether_its_edges_repeat(table, name):
    rows = [{"a": "x", "b": "y", "at": 5000, "n": 1}] * 2
    text = lines(*rows) if name == "t.jsonl" else "a,b,at,n\n" + "x,y,5000,1\n" * 2
    rule = {"src": "{a}", "dst": "{b}", "ts": "{at}", "props": ["n"]}
    ops = [{"type": "ANY"}, {"type": "INSERT", "op": "insert"}, {"type": "LAST", "op": "replace"}]
    for parallel in (False, True):
        graph = Graph()
        for _, step in (
            table(text, name, ids=True, edges=[rule | own for own in ops], parallel=parallel) * 2
        ):
            graph.step(step)
        assert Counter(edge.type for edge in graph.edges.values()) == {
            "ANY": 2,
            "INSERT": 2,
            "LAST": 1,
        }


def test_a_topics_parallel_edges_keep_their_offsets_and_can_be_deleted_by_their_ends():
    rule = {"src": "{a}", "dst": "{l}", "each": "l"}
    rules = [
        rule | {"when": {"l": [2, 3]}},
        rule | {"when": {"l": 1}},
        rule | {"op": "delete", "when": {"a": 9}},
    ]
    values = (b'{"a": %d, "l": [%s]}' % own for own in [(0, b"1, 2, 2"), (9, b"4")])
    (first, second), faults = mapped(Mapping(edges=rules, parallel=True), *values)
    assert [own["generated_id"] for own in first["events"]] == ["t:0:0.1", "t:0:0.2", "t:0:0/2.0"]
    assert (second["events"], faults) == (
        [{"type": "EDGE", "src": "9", "dst": "4", "op": "delete"}],
        {},
    )


def test_each_reads_lists_within_lists():
    rule = {
        "each": "pages.orders.lines",
        "src": "{pages.orders.id}",
        "dst": "{pages.orders.lines.sku}",
    }
    orders = [{"id": 1, "lines": [{"sku": "a"}, {"sku": "b"}]}, {"id": 2, "lines": []}, {"id": 3}]
    records = [
        {"pages": [{"orders": orders}, {"orders": {"id": 4, "lines": {"sku": "c"}}}, None]},
        {"pages": [[{"orders": [{"id": 5, "lines": [[{"sku": "d"}], []]}]}], []]},
        {"pages.orders.id": 6, "pages.orders.lines": [{"sku": "e"}]},
    ]
    steps, faults = mapped(
        Mapping(edges=[rule], parallel=True), *(json.dumps(r).encode() for r in records)
    )
    found = [[edge["src"] + edge["dst"] for edge in step["events"]] for step in steps]
    assert (found, faults) == ([["1a", "1b", "4c"], ["5d"], ["6e"]], {})
    assert len({edge["generated_id"] for step in steps for edge in step["events"]}) == 5


GOOD = '{"a": 1, "b": 2}'
BAD = [
    '{"a": 1, "b": 2, "x": [{"y": 1}]}',
    '{"a": 1, "b": 2, "x": 99999999999999999999}',
    '{"a": 1, "b": 2, "x": 1e999}',
    '{"a": 1, "b": 2, "x": NaN}',
    '{"id": 1}',
    "null",
]
BROKEN = ['{"a": 1, "b": ', "starting up...", '{\n  "x": [\n    {"a": 8, "b": 9},\n  ]\n}']


@pytest.mark.parametrize("bad", BAD + BROKEN)
def test_every_bad_record_is_skipped_on_request_even_the_first(table, said, bad):
    indented = textwrap.indent(f"{bad},\n{GOOD},\n{bad},\n{GOOD}", "  ")
    texts = [f"{bad}\n{GOOD}\n{bad}\n{GOOD}\n", f"[\n{indented}\n]\n"]
    texts += [f"[{GOOD}, {bad}, {bad}, {GOOD}]"] * (bad in BAD)
    for text, tiny in product(texts, [False, True]):
        events = table(
            text,
            "t.json",
            tiny,
            skip_bad_rows=True,
            format="json" if tiny else None,
            parallel=True,
            **ENDS,
        )
        assert [(own["src"], own["dst"]) for _, own in events] == [("1", "2")] * 2, text
        assert said.pop() == "t.json: skipped 2 bad rows"


def test_broken_json_that_shares_its_line_is_not_skipped(table):
    with pytest.raises(InputError, match=":1: invalid JSON"):
        table(f"[{GOOD}, {{oops}}, {GOOD}]", "t.json", skip_bad_rows=True, **ENDS)


def test_a_cast_reads_amounts_in_quotes_and_leaves_a_number_its_point(table):
    text = lines(*({"a": 1, "b": b, "n": n} for b, n in enumerate(["1.234,5 €", 1.234, "n/a"])))
    events = table(text, cast={"n": "float"}, decimal=",", **ENDS)
    assert [event["props"]["n"] for _, event in events] == [1234.5, 1.234, None]


def test_a_record_maps_the_same_alone_and_among_records_of_other_shapes():
    mapping = Mapping(edges=[{"src": "{p.q.a}", "dst": "{b}", "props": ["p.c"]}])
    values = [
        b'{"p": {"q": {"a": 1}, "c": 1.50}, "b": 2}',
        b'{"p": {"q": {"a": 1}}, "b": 2, "unread": "\xff"}',
        b'{"p": {"q": {"a": 1}}, "p.q.a": 3, "b": 2}',
        b'{"p.q": {"a": 4}, "p": null, "b": 2}',
        b'{"p": 5, "b": 2}',
    ]
    together, faults = mapped(mapping, *values)
    assert [step and step["src"] for step in together] == ["1", "1", "3", "4", None]
    assert list(faults) == [4]
    assert together == [mapped(mapping, value)[0][0] for value in values]
