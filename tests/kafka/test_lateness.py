"""A real server puts late records in order."""

import random

from fyke import Engine
from fyke_server.connectors.sources.merge import wall_ms
from tests.cli.commands import invoked, json_lines
from tests.kafka.topics import catch_up, source
from tests.service.samples import EDGES, edge
from tests.support.broker import Keyed
from tests.support.forked import serving
from tests.support.server import eventually

DAY, START = 86_400_000, 1_700_000_000_000
FAN_IN = "MATCH (a)-[:PAID]->(b) WITH b, count(DISTINCT a) AS payers WHERE payers >= 4 RETURN b"


def payments():
    """Each account has four payers in just under three days. One payment in 20 is a day late."""
    rng, arriving = random.Random(3), []
    for account in range(300):
        first = START + rng.randrange(30 * DAY)
        for payer, share in enumerate([0, rng.random(), rng.random(), 1]):
            ts = first + int(share * 2.9 * DAY)
            payment = edge(f"p{account}-{payer}", f"a{account}", type="PAID", ts=ts)
            arriving.append((ts + DAY * (rng.random() < 0.05), payment))
    return [payment for _, payment in sorted(arriving, key=lambda each: each[0])]


def flagged(changes):
    return {change["row"]["b"] for change in changes if change["diff"] > 0}


def test_a_fan_in_rule_misses_nothing_though_some_payments_are_a_day_late(kafka):
    topic, events = kafka.topic(partitions=3), payments()
    for partition in range(3):
        kafka.produce(topic, events[partition::3], partition)
    run = ["run", "--query", FAN_IN, "--window", "3d", "--kafka", kafka.address, "--topic", topic]
    assert len(flagged(json_lines(invoked(*run).stdout))) < 295
    assert len(flagged(json_lines(invoked(*run, "--lateness", "1d").stdout))) == 300


def test_held_records_are_applied_once_and_in_order_across_kills(kafka, tmp_path):
    topic, events = kafka.topic(), payments()
    # A last payment, long after the others, releases them all.
    events.append(edge("x", "y", type="PAID", ts=START + 40 * DAY))
    config = tmp_path / "fyke.toml"
    config.write_text(f'version = 1\n[sources.bank]\ntopics = ["{topic}"]\nlateness = "1d"')
    with serving(tmp_path / "data", "--kafka", kafka.address, f"--config={config}") as server:
        server.register("q", FAN_IN, window="3d")
        for stop in (400, 800, len(events)):
            kafka.produce(topic, events[stop - 400 - (stop > 800) : stop])
            latest = max(event["ts"] for event in events[:stop])
            held = sum(event["ts"] > latest - DAY for event in events[:stop])
            eventually(lambda: source(server)["lag"] == source(server)["held"] == held)  # noqa: B023
            assert (server.status()["seq"], source(server)["out_of_order"]) == (stop - held, 0)
            server.restart()
        with server.subscribe("q", "after=0") as subscriber:
            changes = subscriber.changes(through=len(events) - 1)
        assert server.status()["edges"] == len(events) - 1
    engine = Engine()
    engine.register("q", FAN_IN, window="3d")
    in_order = engine.apply(sorted(events[:-1], key=lambda event: event["ts"]))
    assert flagged(changes) == {change.row["b"] for change in in_order}
    assert len(flagged(changes)) == 300


def test_an_idle_source_releases_its_records_and_ticks_trail(kafka, tmp_path):
    topic = kafka.topic()
    flags = ["--kafka", kafka.address, "--topic", topic, "--lateness", "2s", "--tick", "20ms"]
    with serving(tmp_path, *flags) as server:
        server.register("q", EDGES)
        assert eventually(lambda: server.status()["clock"]) <= wall_ms() - 2000
        now = wall_ms()
        second, third = edge("a", "second", ts=now - 200), edge("a", "third", ts=now - 300)
        kafka.produce(topic, [Keyed(second, b"k"), Keyed(third, b"k"), edge("a", 1, ts=now - 250)])
        eventually(lambda: server.rows("q"))
        assert wall_ms() >= now + 2000
        changes = server.call("GET", "/v1/queries/q/changes", after=0)["changes"]
        assert [change["row"]["b"] for change in changes] == ["1", "second", "third"]
        assert source(server)["out_of_order"] == 1
        eventually(lambda: server.status()["clock"] > now)
        assert server.status()["clock"] <= wall_ms() - 2000


def test_repeated_payments_are_kept_and_a_timestamp_holds_the_clock(kafka, tmp_path):
    topic, written = kafka.topic(), wall_ms() - DAY
    payment = edge("a", "b", ts=written + DAY // 2)
    kafka.produce(topic, [Keyed(payment, timestamp=written)] * 5)
    with serving(tmp_path, "--kafka", kafka.address, "--topic", topic) as server:
        catch_up(server, seq=5)
        server.restart()
        assert (server.status()["edges"], server.status()["clock"]) == (5, written)


def test_transactions_that_overlap_on_another_topic_hold_no_record_for_ever(real_kafka, tmp_path):
    kafka, paid, accounts = real_kafka, real_kafka.topic(), real_kafka.topic()
    producers = [kafka.producer({"transactional.id": f"{accounts}-{own}"}) for own in "ab"]

    def begin(producer):
        producer.begin_transaction()
        producer.produce(accounts, b'{"node": "ann"}')
        producer.flush()

    def edges_after_a_turn():
        begin(producers[1])
        producers[0].commit_transaction()
        producers.reverse()
        return server.status()["edges"]

    for producer in producers:
        producer.init_transactions()
    begin(producers[0])
    flags = ["--kafka", kafka.address, "--topic", paid, "--topic", accounts, "--lateness", "200ms"]
    with serving(tmp_path, *flags) as server:
        kafka.produce(paid, [edge("a", "b", ts=wall_ms())])
        eventually(edges_after_a_turn)
    producers[0].abort_transaction()
