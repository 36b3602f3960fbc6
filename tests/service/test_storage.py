"""Snapshots, damage, backups and full disks, on real servers and their files."""

import resource
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from fyke_server.errors import ServeError
from fyke_server.storage import database
from fyke_server.storage.backup import back_up
from tests.service.samples import EDGES, bag, edge, net, problem
from tests.support.forked import refusal, run_command, serving
from tests.support.machines import recovered, snapshot_files
from tests.support.server import eventually

OFTEN = ("--snapshot-mib", "0.05")


def churn(number):
    """Rewrite the same 200 edges, with 60 KiB of log."""
    return [edge("a", dst, props={"text": f"{number:0250}"}) for dst in range(200)]


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def flip_a_bit(path, at=None):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if at is None else at] ^= 1
    path.write_bytes(data)


def backup(data, target):
    return run_command("backup", "--data", data, target)


@pytest.fixture(scope="module")
def _killed(tmp_path_factory):
    data = tmp_path_factory.mktemp("killed")
    with serving(data, *OFTEN) as server:
        server.register("q", "MATCH (a)-[e]->(b) RETURN b, size(e.text) AS size")
        for number in range(4):
            server.send(*churn(number), edge("new", number))
            eventually(lambda n=number: server.status()["storage"]["snapshots"] > n)
        eventually(lambda: len(snapshot_files(data)) == 2)
        server.send(edge("last", "a text that only the log has"))
        return data, server.status()["seq"], bag(server.rows("q"))


@pytest.fixture
def killed(_killed, tmp_path):
    """The folder of a server that was killed with two snapshots, its `seq`, and its rows."""
    return shutil.copytree(_killed[0], tmp_path / "data"), *_killed[1:]


def reopened(data):
    state = recovered(data)
    state.log.close()
    return state


def test_the_folder_stays_bounded_and_history_and_keys_outlive_the_trimming(tmp_path):
    def send_with_key():
        return server.http.post("/v1/events", json=edge(1, 2), headers={"Idempotency-Key": "k"})

    with serving(tmp_path, *OFTEN) as server:
        query_id = server.register("q", EDGES)["query_id"]
        receipt = send_with_key().json()
        for number in range(400):
            seq = server.send(*churn(number))
        before = server.call("GET", "/v1/queries/q/changes", after=0)
        server.kill()  # Or a snapshot could be deleted while it is read.
        assert sum(map(len, files(tmp_path).values())) < 400 * 60_000 / 2
        server.start()
        after = server.call("GET", "/v1/queries/q/changes", after=0, query_id=query_id)
        assert (after["through"], net(after["changes"])) == (seq, net(before["changes"]))
        assert send_with_key().json() == receipt
        assert server.call("GET", "/v1/queries/q")["added"] == len(after["changes"]) == 201

        server.restart("--history-age", "1s")
        eventually(lambda: not server.http.get("/v1/queries/q/changes?after=0").is_success)
        problem(server.http.get("/v1/queries/q/changes?after=0"), 410, "cursor_expired")
        assert server.call("GET", "/v1/queries/q/changes", after=201)["through"] == seq


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: path.write_bytes(b""), Path.unlink])
def test_a_damaged_snapshot_falls_back_to_the_one_before(killed, damage):
    data, seq, rows = killed
    damage(snapshot_files(data)[0])
    state = reopened(data)
    with state.engine.reader("q") as reader:
        found = [row for _ in iter(lambda: reader.done, True) for row in reader.read(100).values()]
    assert (state.engine.seq, bag(found)) == (seq, rows)
    assert len(snapshot_files(data)) == 1


def _both_snapshots(data):
    for path in snapshot_files(data):
        flip_a_bit(path)


def _an_entry(data):
    with closing(database.Database(data / "log.sqlite")):
        pass  # Closing it moves the last commits into the main file.
    path = data / "log.sqlite"
    flip_a_bit(path, path.read_bytes().rindex(b"only the log"))


def _the_last_commit(data):
    path = data / "log.sqlite-wal"
    flip_a_bit(path, path.read_bytes().index(b"only the log"))


def _a_later_format(data):
    path = snapshot_files(data)[0]
    path.write_bytes(path.read_bytes().replace(b"\n\2\0\2\0", b"\n\3\0\3\0", 1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (_both_snapshots, "checksum.*no longer reaches back"),
        (_an_entry, "does not match its checksum"),
        (_the_last_commit, "its -wal file is damaged"),
        (lambda data: flip_a_bit(data / "log.sqlite-wal", 12), "the log"),
        (lambda data: (data / "log.sqlite").unlink(), "is missing"),
        (_a_later_format, "has format 3"),
    ],
)
def test_damage_past_repair_stops_the_start_and_changes_no_file(killed, damage, message):
    data = killed[0]
    damage(data)
    before = files(data)
    with pytest.raises(ServeError, match=message):
        reopened(data)
    assert files(data) == before


@pytest.mark.parametrize("damage", [_both_snapshots, _an_entry, _the_last_commit])
def test_such_a_folder_gives_no_backup(killed, damage, tmp_path):
    damage(killed[0])
    with pytest.raises(ServeError, match=str(killed[0])):
        back_up(killed[0], tmp_path / "copy")
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_such_damage_gets_one_line_from_a_real_server(killed):
    data = killed[0]
    _both_snapshots(data)
    before = files(data)
    assert "no file was changed: restore a backup" in refusal("--port", 0, "--data", data)
    assert files(data) == before


def test_a_backup_of_a_busy_server_has_all_that_was_acknowledged(tmp_path):
    def keep_sending():
        while not is_over.is_set():
            number = len(seqs)
            seqs.append(server.send(*churn(number), edge("count", number)))

    seqs, is_over, data, copy = [], threading.Event(), tmp_path / "data", tmp_path / "copy"
    with serving(data, *OFTEN) as server, ThreadPoolExecutor() as pool:
        query_id = server.register("q", "MATCH (a {id: 'count'})-->(b)")["query_id"]
        sending = pool.submit(keep_sending)
        eventually(lambda: server.status()["storage"]["snapshots"] > 2)
        acknowledged, made = seqs[-1], backup(data, copy)
        is_over.set()
        sending.result()
    assert made.returncode == 0, made.stderr
    assert "already exists" in backup(data, copy).stderr
    assert "has no log.sqlite" in backup(tmp_path, tmp_path / "other").stderr
    with serving(copy) as server:
        seq = server.status()["seq"]
        assert seq >= acknowledged
        frame = server.call("GET", "/v1/queries/q/changes", after=0, query_id=query_id)
        assert [change["seq"] for change in frame["changes"]] == seqs[: seqs.index(seq) + 1]


@pytest.mark.parametrize("copy", [back_up, shutil.copytree])
def test_a_cursor_from_steps_that_a_restore_has_undone_is_refused(tmp_path, copy):
    data, saved = tmp_path / "data", tmp_path / "saved"
    with serving(data) as server:
        old_id = server.register("q", EDGES)["query_id"]
        kept = server.send(edge("kept", 0))
        server.stop()
        copy(data, saved)
        server.start()
        assert server.call("GET", "/v1/queries/q")["query_id"] == old_id
        undone = server.send(edge("phantom", 0))
        server.kill()
        shutil.rmtree(data)
        shutil.copytree(saved, data)
        server.start()
        new_id = server.call("GET", "/v1/queries/q")["query_id"]
        last = server.send(edge("new", 0), edge("new", 1))
        for _ in range(2):
            with server.subscribe("q", f"after={undone}&query_id={old_id}") as subscriber:
                assert subscriber.frame()["code"] == "query_replaced"
            with server.subscribe("q", f"after={kept}&query_id={old_id}") as subscriber:
                assert [change["row"]["a"] for change in subscriber.changes(last)] == ["new"] * 2
            server.restart()
        assert server.call("GET", "/v1/queries/q")["query_id"] == new_id != old_id


def test_a_full_disk_refuses_writes_until_there_is_room(tmp_path):
    def limit_files(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with serving(tmp_path, *OFTEN) as server:
        server.register("q", EDGES)
        seq = server.send(*churn(0))
        limit_files(20_000)
        refused = server.http.post("/v1/events", json=churn(1))
        problem(refused, 503, "storage_failed")
        assert refused.headers["retry-after"]
        problem(server.http.put("/v1/queries/r", json={"query": EDGES}), 503, "storage_failed")
        assert (server.status()["seq"], len(server.rows("q"))) == (seq, 200)
        limit_files(resource.RLIM_INFINITY)
        assert server.send(edge(1, 2)) == seq + 1
        eventually(lambda: server.status()["storage"]["snapshots"])
        server.restart()
        assert (server.status()["seq"], len(server.rows("q"))) == (seq + 1, 201)
