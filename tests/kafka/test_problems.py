"""What a source says when it waits, fails or rejects records."""

import asyncio
import json
import time
from contextlib import asynccontextmanager

from fyke.problems import ProblemCode, Problems
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import Access
from fyke_server.connectors.sources.ends import Ends
from fyke_server.connectors.sources.health import Health
from fyke_server.connectors.sources.kafka import KafkaSource
from fyke_server.connectors.sources.merge import wall_ms
from fyke_server.storage.ledger import Partition
from tests.cli.commands import invoked
from tests.kafka.topics import catch_up, problems, reading, source
from tests.service.samples import EDGES, edge
from tests.support.forked import serving
from tests.support.server import PATIENCE_SECONDS, eventually


def test_an_open_transaction_shows_as_lag_and_holds_the_ticks(real_kafka, tmp_path):
    topic = real_kafka.topic()
    producer = real_kafka.producer({"transactional.id": topic})
    producer.init_transactions(PATIENCE_SECONDS)
    flags = ["--kafka", real_kafka.address, "--topic", topic]
    with serving(tmp_path, *flags, "--tick", "10ms") as server:
        server.register("q", EDGES, window="1s")
        eventually(lambda: server.status()["clock"])
        producer.begin_transaction()
        producer.produce(topic, b'{"node": "n"}')
        assert producer.flush(PATIENCE_SECONDS) == 0
        opened = wall_ms()
        real_kafka.produce(topic, [json.dumps(edge("a", "b", ts=opened)).encode()])
        eventually(lambda: source(server)["state"] == "waiting")
        time.sleep(1.5)  # A tick would now pass the window.
        assert server.status()["clock"] <= opened
        assert source(server)["lag"] == 2
        assert f"open at offset 0 of partition 0 of {topic!r}" in source(server)["message"]
        assert "has a transaction open" in invoked("run", "--query", EDGES, *flags).stderr

        producer.commit_transaction(PATIENCE_SECONDS)
        eventually(lambda: server.status()["clock"] > opened + 1000)
        changes = server.call("GET", "/v1/queries/q/changes", after=0)["changes"]
        assert [change["diff"] for change in changes] == [1, -1]
        eventually(lambda: (source(server)["state"], source(server)["lag"]) == ("running", 0))


def test_transactions_that_overlap_do_not_hold_the_ticks_for_ever():
    only = Partition("t", 0)
    ends = Ends({only: 0}, {only: 0})
    for second in range(1, 6):
        ends.advance({only: 10 * second - 5}, {only: 10 * second}, asked_at=second)
        ends.note_reading({only: 10 * second - 5})
        assert (ends.read_until, ends.blocked()) == (second - 1, {only})


def test_a_wait_shows_in_the_state_and_is_a_problem_once_it_is_long():
    found, now = Problems(), 0
    health = Health(found, lambda: now)
    seen = []
    for now, waits in [(0, ["x"]), (1, ["y"]), (2, ["y", "z"]), (11, ["z", "y"]), (12, [])]:  # noqa: B007
        health.read([], waits)
        seen.append((*health.condition, [problem.message for problem in found.current()]))
    long = "the source has waited for 10 s, and so have ticks: y; check the producer that writes it"
    running = "running", None, []
    assert seen == [running, running, ("waiting", "y", []), ("waiting", "y", [long]), running]


def test_a_source_has_one_problem_for_its_state_until_it_runs_again():
    found = Problems()
    health = Health(found)
    for state, code in [("retrying", "source_failing"), ("paused", "source_waiting")]:
        health.stop(state, "the cause")
        assert [(own.code, own.message) for own in found.current()] == [
            (ProblemCode(code), f"the source is {state}: the cause")
        ]
    health.read([], [])
    assert found.current() == []


def test_rejected_records_and_a_missing_topic_are_problems(real_kafka, tmp_path):
    topic = real_kafka.topic()
    real_kafka.produce(topic, [{"src": "a", "to": "b"}] * 3)
    with reading(real_kafka, tmp_path, topic, f"{topic}-2") as server:
        rejected = eventually(lambda: problems(server).get("rejected_records"))
        assert rejected["count"] == 3
        assert "offset 2 of partition 0 (field 'to': " in rejected["message"]
        assert "/v1/rejected" in rejected["message"]
        assert f"no topic is named '{topic}-2'" in problems(server)["source_waiting"]["message"]
        eventually(lambda: rejected["message"] in server.output)
        real_kafka.produce(real_kafka.topic(name=f"{topic}-2"), [edge(1, 2)])
        catch_up(server, seq=1)
        eventually(lambda: list(problems(server)) == ["rejected_records"])


def test_a_delivery_that_is_cancelled_is_read_again_and_ends_no_thread(kafka, tmp_path):
    topic, delivered = kafka.topic(), []
    kafka.produce(topic, [{"src": "a", "dst": "b"}])

    class Intake:
        @asynccontextmanager
        async def opened(self):
            yield self

        async def topic_ids(self):
            return {}

        async def adopt(self, ids):
            return {"default": {}}

        def deliver(self, routed):
            outcome = asyncio.get_running_loop().create_future()
            if len(routed.delivery.events):
                delivered.append(len(routed.delivery.events))
                outcome.cancel()
            else:
                outcome.set_result(None)
            if len(delivered) == 2:
                reading.stop()
            return outcome

    settings = Settings(data=tmp_path, kafka=kafka.address, topics=(topic,))
    reading = KafkaSource(Access(settings), settings, Intake())
    reading.run()
    assert delivered == [1, 1]
