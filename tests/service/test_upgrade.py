"""Data folders that the released version, commit 559339c, wrote."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from fyke import EventBatch
from fyke_server.names import graph_folder
from fyke_server.storage import database
from fyke_server.storage.backup import back_up
from tests.service.released import check_answers, check_it_goes_on
from tests.service.samples import edge
from tests.support.forked import RESUME_SECONDS, refusal, serving
from tests.support.machines import snapshot_files
from tests.support.receiver import SECRET
from tests.support.server import eventually

STORED = Path(__file__).with_name("stored") / "559339c"
RELEASED_FORMATS = {(2, 2)}


@pytest.fixture
def data(tmp_path):
    return shutil.copytree(STORED / "data", tmp_path / "data")


def formats(data):
    """The versions of each graph's log and events. A fyke refuses any that is past its own."""
    found = set()
    for graph in ("default", "acme"):
        with closing(sqlite3.connect(graph_folder(data, graph) / "log.sqlite")) as log:
            found |= set(log.execute("SELECT log, events FROM format"))
    return found


@pytest.mark.parametrize("has_snapshot", [True, False])
def test_it_opens_with_the_results_the_clock_and_the_retention_that_it_had(data, has_snapshot):
    (snapshot,) = snapshot_files(data)
    if not has_snapshot:
        snapshot.unlink()
    with serving(data) as server:
        check_answers(server, STORED)
        assert "damaged" not in server.output
        check_it_goes_on(server)
    assert formats(data) == {(database.FORMAT_VERSION, EventBatch.FORMAT_VERSION)}
    assert formats(data) != RELEASED_FORMATS


def test_a_refused_start_and_a_backup_leave_the_way_back_open(data, tmp_path):
    assert "would delete 1 live edge," in refusal("--port", 0, "--data", data, "--retain", "3d")
    back_up(data, tmp_path / "backup")
    assert formats(data) == formats(tmp_path / "backup") == RELEASED_FORMATS


@pytest.mark.parametrize("has_snapshot", [True, False])
def test_its_sinks_go_on_with_what_was_waiting_and_miss_nothing(tmp_path, receiver, has_snapshot):
    """That server's webhooks were down from step 6 on. Step 10 suspended the query `loud`, step 11
    patched the configured query `large`, and steps 12 and 13 each raised an alert.
    """

    def alerts():
        server.drain()
        return [(each["query"], each.get("row")) for each in receiver.records("/alerts")]

    stored = shutil.copytree(STORED.with_name("559339c-sinks"), tmp_path / "stored")
    if not has_snapshot:
        snapshot_files(stored / "data")[0].unlink()
    flags = f"--config={stored / 'fyke.toml'}", "--history-age=36500d"
    env = {"URL": receiver.url, "SECRET": SECRET, RESUME_SECONDS: "3600"}
    with serving(stored / "data", *flags, env=env) as server:
        fanin, large, loud = server.call("GET", "/v1/queries")["queries"]
        assert large["query_id"] == "107bd6f7a4894657a290ecd9ae86bc9b"
        assert large["definition"]["params"] == {"min": 50}
        assert (fanin["key"], loud["status"]) == (["b", "n"], "suspended")
        changes = server.call("GET", "/v1/queries/large/changes", after=0)["changes"]
        assert [change["seq"] for change in changes] == [2, 12]
        rows = server.call("POST", "/v1/match", {"query": "MATCH (a:Account) RETURN a.tags"})
        assert rows["rows"] == [{"a.tags": ["x", 1.5, True]}]
        assert sorted(alerts()) == [
            ("fanin", {"b": "bob", "n": 3}),
            ("large", {"a": "dan", "b": "eve"}),
        ]
        assert [each.id for each in receiver.attempts if each.path == "/"] == [
            "msg_8b76a6adc848bf1b91ae781e_0"
        ]

        server.env[RESUME_SECONDS] = "0.1"
        server.restart()
        eventually(lambda: server.call("GET", "/v1/queries/loud")["status"] == "running")
        server.drain()
        gap, *held = receiver.records("/alerts")[2:]
        # That version noted only the request in which a query was suspended, which began at step 6.
        assert (gap["type"], gap["from"], gap["through"]) == ("gap", 6, 13)
        # It stored no keys either, so "old" alerts a second time.
        assert sorted(each["row"]["a"] for each in held) == ["old", "top"]

        server.register("fanin", fanin["definition"]["query"], sinks=["alerts"])
        server.send(edge("eve", "bob", type="PAID", props={"amount": 900}))
        assert alerts()[5:] == [("fanin", {"b": "bob", "n": 4})]
