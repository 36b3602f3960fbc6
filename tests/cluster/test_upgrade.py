"""Open the topics and snapshots that commit 559339c wrote.

`stored/559339c` has two graphs and their snapshots, as `tests/service/released.py` describes.

`stored/559339c-sinks` is of a member with two shards, its `fyke.toml` and `--max-step-rows 5`. Its
webhooks took alerts for "shop" with two payers, and for "ann" and "bob" as large payers. Then the
query `hops` was suspended, and the webhooks failed while "cat" paid "shop". The member was stopped.
"""

import json
import shutil
from base64 import b64decode
from pathlib import Path
from unittest.mock import AsyncMock, Mock

import pytest

from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError
from fyke_server.hosts.cluster.joining import check_format
from fyke_server.hosts.cluster.registry import FORMAT, Identity, Registry
from tests.service.released import check_answers, check_it_goes_on
from tests.service.samples import edge
from tests.support.forked import serving
from tests.support.receiver import SECRET, receiving
from tests.support.server import eventually

STORED = Path(__file__).with_name("stored")


def restore(kafka, stored, cluster, shards):
    """Write the stored records to their topics, and return the flags of a member."""
    records = [json.loads(line) for line in (stored / "records.jsonl").read_text().splitlines()]
    for topic in {record["topic"] for record in records}:
        kafka.topic(1 if topic.split(".")[2] in ("registry", "log") else shards, topic)
    producer = kafka.producer()
    for record in records:
        value, key = b64decode(record["value"]), b64decode(record["key"])
        producer.produce(record["topic"], value, key, record.get("partition", 0))
    producer.flush()
    return ["--kafka", kafka.address, "--cluster", cluster, "--shards", str(shards)]


def test_the_released_graphs_and_snapshots_open_whole(real_kafka, tmp_path):
    flags = restore(real_kafka, stored := STORED / "559339c", "stored", 1)
    snapshots = shutil.copytree(stored / "snapshots", tmp_path / "snapshots")
    with serving(tmp_path / "member", *flags, "--snapshots", str(snapshots)) as member:
        check_answers(member, stored)
        assert "damaged" not in member.output
        assert member.call("GET", "/v1/queries/recent")["key"] == ["a", "edges"]
        check_it_goes_on(member)
    # The released version stops at the first record of another format.
    upgrade = real_kafka.committed("fyke.stored.registry")[2]
    assert upgrade.key()[0] > 1
    assert json.loads(upgrade.value()) == {"type": "Upgraded", "format": FORMAT}


def test_the_released_queries_and_sinks_go_on_with_no_alert_lost_or_repeated(real_kafka, tmp_path):
    def sent(sink, query):
        records = (each for each in receiver.records(f"/{sink}") if each["query"] == query)
        return [(each["type"], each.get("diff"), *each.get("row", {}).values()) for each in records]

    def pay(payer):
        member.send(edge(payer, "shop", type="PAID", props={"amount": 200}))

    flags = restore(real_kafka, stored := STORED / "559339c-sinks", "sinks", 2)
    answers, config = json.loads((stored / "answers.json").read_text()), tmp_path / "fyke.toml"
    with receiving() as receiver:
        receiver.status = 500
        config.write_text(
            (stored / "fyke.toml").read_text().format(url=receiver.url, secret=SECRET)
        )
        with serving(tmp_path / "member", *flags, "--config", str(config)) as member:
            queries = {each["name"]: each for each in member.call("GET", "/v1/queries")["queries"]}
            assert queries.keys() == answers["queries"].keys()
            for name, expected in answers["queries"].items():
                assert queries[name].items() >= expected.items()
            cursor = {"after": 0, "query_id": queries["fan_in"]["query_id"]}
            frame = member.call("GET", "/v1/queries/fan_in/changes", **cursor)
            assert (frame["changes"], frame["through"]) == (answers["changes"], answers["seq"])

            def waiting():
                return {sink["name"]: sink["waiting_records"] for sink in member.status()["sinks"]}

            eventually(lambda: waiting() == answers["waiting"])
            receiver.status = 204
            pay("dan")
            # This compares with the keys that the upgrade stored, which the release did not have.
            member.call("PATCH", "/v1/queries/large", {"key": ["b", "a"]})
            eventually(lambda: len(sent("alerts", "hops")) == 2)
            pay("eve")
            eventually(lambda: len(sent("all", "fan_in")) == 6 and len(sent("alerts", "large")) > 2)
            member.drain()

    taken = {each.id: each.record for each in receiver.attempts if each.status == 204}
    assert taken.items() >= answers["refused"].items()
    # A released definition keeps every column as its key, so each new count is an alert.
    assert sent("alerts", "fan_in") == [("change", 1, "shop", n) for n in (3, 4, 5)]
    assert sum(diff * n for _, diff, _, n in sent("all", "fan_in")) == 5 - 2
    assert sent("alerts", "large") == [("change", 1, a, "shop") for a in ("cat", "dan", "eve")]
    assert [record[:3] for record in sent("alerts", "hops")] == [
        ("gap", None),
        ("change", 1, "eve"),
    ]


async def test_a_member_does_not_upgrade_a_cluster_whose_older_members_run():
    answers = {"http://dead": None, "http://old": 200}
    peers = Mock(address="http://new", ask=AsyncMock(side_effect=answers.get))
    peers.group_members = AsyncMock(side_effect=lambda: list(answers))
    registry = Registry(None, Settings(), None).apply([Identity("id", "1.2.1.2.2", 12, 7)])
    registry.catch_up = AsyncMock()
    with pytest.raises(ServeError, match=r"http://old runs the format 1\.2\.1\.2\.2"):
        await check_format(peers, registry)
    del answers["http://old"]
    await check_format(peers, registry)
