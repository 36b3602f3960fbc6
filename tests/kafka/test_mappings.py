"""Topics of records that are no events: served, inspected and replayed."""

import json
import random
import re
import time

import pytest
import tomli_w

from tests.cli.commands import invoked
from tests.kafka.topics import catch_up, source
from tests.support import database
from tests.support.database import MARKS, TOPICS, Database
from tests.support.forked import serving
from tests.support.manual import DOCS
from tests.support.server import PATIENCE_SECONDS, eventually

FLAGS = ["--map=src=payer.id", "--map=dst=payee", "--type=PAID", "--parallel"]
PAID = "MATCH (a)-[t:PAID]->(b) RETURN a, b, t.amount AS amount"


def payment(amount):
    return {"payer": {"id": "007"}, "payee": "bob", "amount": amount}


def write(kafka, records, times=None):
    """Each record is a topic, a key and a value."""
    producer = kafka.producer()
    for at, (topic, key, value) in enumerate(records):
        producer.produce(topic, value, key, timestamp=times[at] if times else 0)
    assert producer.flush(PATIENCE_SECONDS) == 0


def test_flags_map_a_topic_and_set_aside_what_does_not_fit(kafka, tmp_path):
    topic = kafka.topic()
    kafka.produce(topic, [payment(1), {"payee": "x"}, payment(2), payment([[1]]), b"?", payment(3)])
    with serving(tmp_path, "--kafka", kafka.address, "--topic", topic, *FLAGS) as server:
        catch_up(server, 3)
        server.register("q", "MATCH ()-[t:PAID]->() RETURN t.id AS id, t.amount AS amount")
        found = sorted(tuple(row.values()) for row in server.rows("q"))
        assert found == [(f"{topic}:0:0", 1), (f"{topic}:0:2", 2), (f"{topic}:0:5", 3)]
        rejected = server.http.get("/v1/rejected").json()["records"]
        assert [(own["offset"], own["field"]) for own in rejected] == [
            (1, None),
            (3, "props.amount"),
            (4, None),
        ]
        assert "no field 'payer.id'" in rejected[0]["cause"]
        assert json.loads(rejected[0]["value"]) == {"payee": "x"}


def test_a_field_that_no_partition_has_had_is_a_problem_until_one_has_it(kafka, tmp_path):
    def codes():
        return [problem["code"] for problem in server.status()["problems"]]

    topic = kafka.topic(2)
    kafka.produce(topic, [payment(1)] * 12)
    flags = ["--kafka", kafka.address, "--topic", topic, "--cast=fee=float", *FLAGS]
    with serving(tmp_path, *flags) as server:
        eventually(lambda: "missing_field" in codes())
        kafka.produce(topic, [payment(1) | {"fee": 1}], partition=1)
        eventually(lambda: "missing_field" not in codes())


def test_a_configured_source_applies_transactions_whole_across_a_kill(real_kafka, tmp_path):
    kafka, shop = real_kafka, Database(random.Random(3), schemas=True, whole_befores=False)
    for topic in [*TOPICS, MARKS]:
        kafka.topic(1 if topic == MARKS else 2, topic)
    config = {
        "version": 1,
        "kafka": kafka.address,
        "sources": {"shop": {"topics": TOPICS, "mapping": "shop"}},
        "mappings": {"shop": {"format": "debezium", "transaction_topic": MARKS, **database.RULES}},
    }
    (path := tmp_path / "fyke.toml").write_text(tomli_w.dumps(config))
    shop.snapshot()
    shop.commit(30)
    last = max(at for at, own in enumerate(shop.records) if own[0] in TOPICS[:3] and own[2])
    write(kafka, shop.records[:last] + shop.records[-1:])
    with serving(tmp_path / "data", "--config", path) as server:
        eventually(lambda: server.status()["seq"] == 6 and source(server)["lag"])
        server.kill()
    with serving(tmp_path / "data", "--config", path) as server:
        eventually(lambda: source(server)["lag"])
        assert server.status()["seq"] == 6
        write(kafka, shop.records[last:-1])
        catch_up(server, 7)
        server.register("q", "MATCH (n) RETURN n, properties(n) AS props")
        nodes, edges = shop.graph()
        found = {row["n"]: row["props"] for row in server.rows("q")}
        assert found == {id: props for id, (_, props) in nodes.items()}
        assert (server.status()["edges"], source(server)["rejected"]) == (len(edges), 0)


@pytest.fixture
def payments(real_kafka):
    """A topic with a payment a second, of which the third is invalid, and the time of the first."""
    topic, start = real_kafka.topic(), int(time.time() * 1000) - 60_000
    values = [json.dumps({} if at == 2 else payment(at)).encode() for at in range(6)]
    write(real_kafka, [(topic, None, value) for value in values], range(start, start + 6000, 1000))
    return topic, start


def test_a_back_test_replays_a_range_of_time_and_leaves_no_trace(real_kafka, payments):
    def traces():
        groups = real_kafka.admin.list_consumer_groups().result(PATIENCE_SECONDS).valid
        return real_kafka.topics(), {group.group_id for group in groups}

    (topic, start), before = payments, traces()
    run = ["run", "--query", PAID, "--kafka", real_kafka.address, *FLAGS, "--topic"]
    result = invoked(*run, topic, "--from", str(start + 500), "--until", str(start + 5000))
    assert [json.loads(line)["row"]["amount"] for line in result.stdout.splitlines()] == [1, 3, 4]
    assert f"{topic}:0:2: left out: the record has no field" in result.stderr
    assert json.loads(invoked(*run, topic, "--from=1h", "--output=summary").stdout)["rows"] == 5
    misspelled = invoked(*run, topic, "--from=1h", "--cast=amuont=float")
    assert (misspelled.exit_code, "the field 'amuont'" in misspelled.stderr) == (3, True)
    assert "no records in that range" in invoked(*run, topic, "--from=1s").stderr
    assert "Kafka has no topic 'absent'" in invoked(*run, "absent").stderr
    assert traces() == before


def test_inspecting_a_topic_proposes_a_mapping_that_reads_it(real_kafka, payments):
    report = invoked("inspect", payments[0], "--kafka", real_kafka.address).stdout
    assert "--map src=payer.id --map dst=payee" in report
    (line,) = (own for own in report.splitlines() if f'"generated_id":"{payments[0]}:0:1"' in own)
    assert json.loads(line).items() >= {"src": "007", "dst": "bob", "props": {"amount": 1}}.items()
    assert f"{payments[0]}:0:2: the record has no field" in report


def test_the_manuals_configuration_reads_payments_and_writes_alerts(real_kafka, tmp_path):
    topic, alerts = real_kafka.topic(), real_kafka.topic()
    text = re.search(r"```toml\n(.*?)```", (DOCS / "configuration.md").read_text(), re.S)[1]
    text = text.replace('["payments"]', f'["{topic}"]').replace('= "alerts"', f'= "{alerts}"')
    (path := tmp_path / "fyke.toml").write_text(text)
    record = {"payer": {"id": 1}, "payee": {"id": 2}, "paid_at": "2025-03-03", "amount": 20_000}
    real_kafka.produce(topic, [record])
    with serving(tmp_path / "data", "--config", path, env={"BROKERS": real_kafka.address}):
        (alert,) = eventually(lambda: real_kafka.committed(alerts))
    assert json.loads(alert.value())["row"] == {"a": "1", "b": "2"}
