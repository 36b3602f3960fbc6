"""The problems of a mapping: a field that no record had, and a rule that has made no event."""

import json

import pytest

from fyke.problems import ProblemCode
from fyke_server.ingest.files.events import read_events
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.mapper import Mapper
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.records import Records
from fyke_server.ingest.text import TextFile

EDGE = {"src": "{a}", "dst": "{b}"}
PAIR = {"a": 1, "b": 2}
MISSING, IDLE = ProblemCode.MISSING_FIELD, ProblemCode.IDLE_RULE


def stream(problems, mapping, *records):
    """Each call is another partition, or another connection."""
    values = [record and json.dumps(record).encode() for record in records]
    block = Records("t:0:", range(len(values)), values, "t", [b'{"id": 1}'] * len(values))
    Mapper(mapping, coverage=Coverage(problems, "pay")).map(block)
    return [problem.code for problem in problems.current()]


def load(problems, mapping, *records):
    text = "".join(json.dumps(record) + "\n" for record in records)
    with TextFile("t.jsonl", text.encode()) as file:
        list(read_events(file, mapping=mapping, coverage=Coverage(problems)))
    return [problem.code for problem in problems.current()]


@pytest.mark.parametrize(
    "keys",
    [
        {"edges": [EDGE | {"props": ["fee.sum"]}]},
        {"edges": [EDGE | {"props": {"text": "of {fee.sum}"}}]},
        {"edges": [EDGE | {"when": {"fee.sum": {"none_of": [0]}}}]},
        {"edges": [EDGE, EDGE | {"each": "fee.sum"}]},
        {"edges": [EDGE], "cast": {"fee.sum": "float"}},
        {"map": {"src": "a", "dst": "b"}, "cast": {"fee.sum": "float"}},
        {"map": {"src": "a", "dst": "b", "ts": "fee.sum"}},
    ],
)
def test_a_field_is_missed_after_some_records_and_until_one_has_it(problems, keys):
    mapping = Mapping(**keys)
    assert stream(problems, mapping, *[PAIR] * 5) == []
    assert stream(problems, mapping, *[PAIR] * 7) == [MISSING]
    (problem,) = problems.current()
    assert (problem.count, "'pay' names the field 'fee.sum'" in problem.message) == (12, True)
    untimed = [ProblemCode.DOUBTFUL_COLUMN] if "ts" in mapping.map else []
    assert stream(problems, mapping, PAIR | {"fee": {"sum": None}}) == untimed
    assert stream(problems, mapping, *[PAIR] * 20) == untimed


def test_a_rule_is_idle_until_it_makes_an_event_and_its_properties_are_not_missed(problems):
    mapping = Mapping(edges=[EDGE, EDGE | {"when": {"a": 7}, "props": ["reason"]}])
    assert stream(problems, mapping, *[PAIR] * 20) == []
    assert stream(problems, mapping, *[PAIR] * 40) == [IDLE]
    assert "edges[2] ({a} to {b})" in problems.current()[0].message
    assert stream(problems, mapping, {"a": 7, "b": 1}) == []


def test_deletions_and_tombstones_raise_no_warning(problems):
    rules = [EDGE | {"op": "{op}", "props": ["fee"]}, EDGE | {"when": {"fee": {"above": 0}}}]
    assert stream(problems, Mapping(edges=rules), *[PAIR | {"op": "delete"}, None] * 60) == []


def test_a_quiet_table_raises_no_warning_but_a_misspelled_one_does(problems):
    def change(op, table):
        return {"op": op, "before": {"id": 1}, "after": {"id": 1}, "source": {"table": table}}

    rules = [{"table": own, "node": "{id}", "props": ["name"]} for own in ("users", "ordres")]
    mapping = Mapping(format="debezium", nodes=rules)
    assert stream(problems, mapping, *[change("d", "users"), None] * 60) == []
    assert stream(problems, mapping, *[change("u", "users")] * 60) == [MISSING]
    assert stream(problems, mapping, *[change("c", "orders")] * 60) == [MISSING, IDLE]
    assert "nodes[2]" in problems.current()[1].message


def test_files_are_judged_however_short_and_all_together(problems):
    mapping = Mapping(edges=[EDGE | {"props": ["fee"]}, EDGE | {"when": {"a": 7}, "type": "T"}])
    assert load(problems, mapping, PAIR) == [MISSING, IDLE]
    assert load(problems, mapping, {"a": 7, "b": 1, "fee": 1}) == []
    assert load(problems, mapping, PAIR) == []


@pytest.mark.parametrize("amount", ["9800.00", "$9,800", "12 EUR", "9800"])
def test_an_amount_does_not_stay_text_unnoticed(problems, amount):
    record = PAIR | {"amount": amount, "zip": "12345", "host": "192.0.2.1"}
    flags = {"map": {"src": "a", "dst": "b"}}
    for kind in ("float", "string"):
        assert load(problems, Mapping(**flags, cast={"amount": kind}), record) == []
    assert load(problems, Mapping(**flags), record) == [ProblemCode.DOUBTFUL_COLUMN]
    assert f"{amount!r}" in problems.current()[0].message
    assert "--cast amount=float" in problems.current()[0].message
