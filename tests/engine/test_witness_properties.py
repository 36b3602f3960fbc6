"""A witness is part of the graph, and a graph of it alone gives the row, by the naive twin."""

import json
import random
from collections import Counter

import pytest

from fyke import Engine, UnknownRowError
from tests.engine import generators, queries
from tests.engine.histories import briefly_seeded, history, seeded
from tests.engine.queries.scenarios import reported
from tests.engine.queries.scenarios import scenario as query_scenario
from tests.engine.scenarios import KINDS, scenario
from tests.engine.standing import edge, standing
from tests.naive.graph import Graph


def graph_of(witness):
    graph = Graph()
    for node in witness.nodes:
        graph.step({"node": node["id"], "labels": node["labels"], "props": node["props"]})
    for found in witness.edges:
        graph.step({key: value for key, value in found.items() if value is not None})
    return graph


def check_witnesses(rng, query, events, results):
    engine, graph, past = Engine(), Graph(), Counter()
    engine.register("q", **query.definition())
    for event, result in zip(events, results[1:], strict=True):
        engine.apply(event)
        graph.step(event)
        for text in rng.sample(sorted(result), min(1, len(result))):
            witness = engine.witness("q", json.loads(text))
            alone = graph_of(witness)
            assert (witness.seq, witness.truncated) == (engine.seq, False)
            assert (len(alone.nodes), len(alone.edges)) == (len(witness.nodes), len(witness.edges))
            assert Counter(map(repr, alone.edges.values())) <= Counter(
                map(repr, graph.edges.values())
            )
            for id, node in alone.nodes.items():
                assert (node.labels, node.props) == (graph.nodes[id].labels, graph.nodes[id].props)
            assert json.loads(text) in map(json.loads, query.rows(alone))
        current = [*map(json.loads, result)]
        gone = [row for row in map(json.loads, sorted(past - result)) if row not in current]
        for row in gone[:1]:
            with pytest.raises(UnknownRowError):
                engine.witness("q", row)
        past = result


@pytest.mark.parametrize("kind", KINDS)
@briefly_seeded
def test_a_fixpoints_witness_gives_its_row(kind, seed):
    check_witnesses(*scenario(kind, f"witness {seed}", steps=20))


@seeded
def test_a_bindings_witness_gives_its_row(seed, tiny_slices):
    rng, results = random.Random(f"witness {seed}"), []
    while sum(map(bool, results)) < 5:
        pattern, events = generators.pattern(rng), [generators.event(rng) for _ in range(30)]
        results = history(pattern, events)
    check_witnesses(rng, pattern, events, results)


@seeded
def test_each_row_of_a_random_query_has_a_witness(seed):
    rng, query, events, results = query_scenario(queries.query, f"witness {seed}", steps=12)
    with reported(seed, query):
        engine = standing(**query.definition())
        for event, result in zip(events, results[1:], strict=True):
            engine.apply(event)
            for text in rng.sample(sorted(result), min(len(result), engine.seq % 3 == 0)):
                witness = engine.witness("q", json.loads(text))
                ends = {each[end] for each in witness.edges for end in ("src", "dst")}
                assert ends <= {node["id"] for node in witness.nodes}


def test_an_aggregates_witness_has_all_that_it_counts_and_one_case_of_an_exists():
    query = """
        MATCH (a)-[:PAID]->(b) WHERE EXISTS { (b)-[:OWNS]->() } AND NOT (b)-[:REVIEWED]->()
        RETURN b.id AS b, count(a) AS senders
    """
    kinds = {"ax": "PAID", "bx": "PAID", "cy": "PAID", "xp": "OWNS", "xq": "OWNS", "yp": "OWNS"}
    engine = standing(query, *(edge(pair) | {"type": kind} for pair, kind in kinds.items()))
    found = sorted(e["src"] + e["dst"] for e in engine.witness("q", {"b": "x", "senders": 2}).edges)
    assert found in (["ax", "bx", "xp"], ["ax", "bx", "xq"])
