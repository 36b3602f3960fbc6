"""A query of each kind, and the changes that one process gives for the events of a `Load`."""

import json
from collections import Counter

import msgspec

from fyke import Engine
from tests.kafka.load import Load
from tests.service.samples import bag

RETENTION = "600ms"

_CYCLE = "MATCH (a:A)-[:R]->(b)-[:S]->(a)"
QUERIES = {
    "order": {"query": Load.ORDER},
    "triangles": {"query": "MATCH (a)-[:R]->(b)-[:R]->(c)-[:R]->(a)", "index": "dcs"},
    "windowed": {"query": "MATCH (a)-[x:R]->(b)-[y:S]->(a) WHERE x.w < y.w", "window": "300ms"},
    "grouped": {"query": "MATCH (a:A)-[e]->() RETURN a, count(*) AS n, sum(e.w) AS total"},
    "absent": {"query": "MATCH (a:A)-[:R]->(b:B) WHERE NOT EXISTS { (b)-[:S]->(a) } RETURN a, b"},
    "simulation": {"query": _CYCLE, "semantics": "simulation"},
    "bounded": {"query": "MATCH (a:A)-[:R*1..2]->(b:B)", "semantics": "dual_simulation"},
    "strong": {"query": _CYCLE, "semantics": "strong_simulation"},
    "paths": {"query": "MATCH (a:A)-/ :R+ :S /->(b:B)"},
    "components": {"query": "CALL scc({types: ['R']})"},
    "keywords": {"query": "CALL keyword_search({keywords: ['A', 'B'], bound: 2})"},
}


def configuration():
    tables = [
        f"[queries.{name}]\n" + "".join(f"{key} = {json.dumps(own[key])}\n" for key in own)
        for name, own in QUERIES.items()
    ]
    return "\n".join(["version = 1", *tables])


def summed(changes):
    totals = Counter()
    for change in changes:
        row = json.dumps(change["row"], sort_keys=True)
        totals[change["seq"], change.get("clock"), change.get("expired", False), row] += change[
            "diff"
        ]
    return dict(totals)


def undisturbed(events):
    engine = Engine()
    for name, definition in QUERIES.items():
        engine.register(name, **definition)
    changes = msgspec.to_builtins(engine.retain(RETENTION) + engine.apply(events))
    return engine, {name: summed(c for c in changes if c["query"] == name) for name in QUERIES}


def check_order(load, changes):
    """Return the events in the log's order, in which each must be exactly once."""
    seqs = {change["row"]["number"]: change["seq"] for change in changes if change["diff"] > 0}
    assert sorted(seqs) == sorted(load.events)
    assert sorted(seqs.values()) == list(range(2, len(seqs) + 2))  # The retention is step 1.
    assert load.acknowledged == {number: seqs[number] for number in load.acknowledged}
    for numbers in load.produced:
        assert numbers == sorted(numbers, key=seqs.get)
    return [load.events[number] for number in sorted(seqs, key=seqs.get)]


def check_changes(load, records, rows_of):
    """Hold what subscribers got, a changes topic's records and the last rows to such a run."""
    engine, expected = undisturbed(check_order(load, load.followed["order"][1]))
    for name, (query_id, changes) in load.followed.items():
        own = [record for record in records if record["query"] == name]
        assert {(record["type"], record["query_id"]) for record in own} == {("change", query_id)}
        assert summed(changes) == summed(own) == expected[name]
        assert [record["seq"] for record in own] == [change["seq"] for change in changes]
        assert bag(rows_of(name)) == bag(engine.results(name))
