"""A source that chooses each record's graph."""

import json
import random
import time

import pytest

from fyke.problems import Problems
from fyke_server.config.settings import GraphChoice, Settings
from fyke_server.connectors.sources.bookmarks import OffsetSet, Progress
from fyke_server.connectors.sources.merge import Merge
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.records import Records
from fyke_server.storage.ledger import Partition
from tests.cli.commands import invoked, json_lines
from tests.kafka.topics import source
from tests.service.samples import edge
from tests.support.forked import serving
from tests.support.server import eventually

ONLY = Partition("t", 0)
ENDS = {"map": {"src": "a", "dst": "b"}}


def routed(choice, values, mapping=None, logged={}):  # noqa: B006
    mapped = {"mappings": {"m": Mapping(**mapping)}, "mapped_topics": {"t": "m"}} if mapping else {}
    merge = Merge([ONLY], Settings(routed_topics={"t": choice}, **mapped), Problems(), logged)
    values = [own if isinstance(own, bytes) else json.dumps(own).encode() for own in values]
    count = len(values)
    merge.add(ONLY, Records("", range(count), values, "t", [b"keyed"] * count, [0] * count))
    delivery, others, _ = merge.release({ONLY: count}, {ONLY: count})
    targets = {
        graph: [own.event(at)["dst"] for at in range(len(own))]
        for graph, own in (others | {"default": delivery.events}).items()
        if len(own)
    }
    return targets, delivery.rejected


@pytest.mark.parametrize(
    ("choice", "value", "mapping", "graph"),
    [
        (GraphChoice("tenant"), edge("a", "b", tenant=42), None, "42"),
        (GraphChoice("props.t"), edge("a", "b", props={"t": "default"}), None, "default"),
        (GraphChoice("$key"), edge("a", "b"), None, "keyed"),
        (GraphChoice(name="fixed"), edge("a", "b"), None, "fixed"),
        (GraphChoice("org.id"), {"a": 1, "b": "b", "org": {"id": "x"}}, ENDS, "x"),
        (GraphChoice("t"), b"a,b,x", {"format": "delimited", "columns": ["src", "dst", "t"]}, "x"),
    ],
)
def test_a_record_goes_to_the_graph_that_it_names(choice, value, mapping, graph):
    assert routed(choice, [value], mapping) == ({graph: ["b"]}, [])


def test_a_record_with_no_good_name_is_set_aside_as_it_came():
    values = [edge(1, 2), edge(1, 2, t="a/b"), {"t": "a", "src": 1}, b"?", edge(1, "ok", t="a")]
    targets, rejected = routed(GraphChoice("t"), values)
    assert targets == {"a": ["ok"]}
    assert [each.offset for each in rejected] == [0, 1, 2, 3]
    assert [json.loads(each.value) for each in rejected[:3]] == values[:3]
    assert "does not name its graph" in rejected[0].cause
    assert "'a/b' is no graph" in rejected[1].cause


def test_a_graph_gets_nothing_from_before_its_own_offsets():
    values = [edge("n", str(number), t="ab"[number % 2]) for number in range(6)]
    logged = {graph: {ONLY: Progress(OffsetSet.below(at))} for graph, at in [("a", 3), ("b", 6)]}
    targets, _ = routed(GraphChoice("t"), values, logged=logged)
    assert targets == {"a": ["4"]}


def test_each_graph_has_each_of_its_records_once_through_kills(real_kafka, tmp_path):
    rng, topic, tenants = random.Random(1), real_kafka.topic(2), ["default", "a", "b", "c"]
    flags = ["--kafka", real_kafka.address, "--topic", topic, "--graph-field", "tenant"]
    with serving(tmp_path, *flags) as server:
        for turn in range(4):
            records = [edge(turn, number, tenant=own) for number in range(4000) for own in tenants]
            real_kafka.produce(topic, records, partition=turn % 2)
            time.sleep(rng.uniform(0, 0.4))
            server.restart()
        eventually(lambda: source(server)["lag"] == 0)
        for tenant in tenants:
            status = server.call("GET", f"/v1/graphs/{tenant}/status")
            assert (status["seq"], status["edges"]) == (16_000, 16_000)


def test_a_back_test_replays_one_graph_s_records(real_kafka):
    topic = real_kafka.topic()
    real_kafka.produce(topic, [edge(own, n, tenant=own) for n in (1, 2) for own in ("acme", "b")])
    run = ["run", "--query", "MATCH (a)-->(b)", "--kafka", real_kafka.address, "--topic", topic]
    changes = json_lines(invoked(*run, "--only-graph", "tenant=acme").stdout)
    assert [(each["seq"], each["row"]["a"]) for each in changes] == [(1, "acme"), (2, "acme")]
    assert "as in tenant=acme" in invoked(*run, "--only-graph", "acme").stderr
