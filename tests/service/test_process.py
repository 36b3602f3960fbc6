"""How `fyke serve` starts, refuses to start, and stops."""

import socket
import sqlite3
from contextlib import closing

import pytest
from websockets.exceptions import ConnectionClosed

from fyke_server.cli.serve import serve
from fyke_server.storage.log import SqliteLog
from tests.service.samples import EDGES, TWO_HOPS, edge, fan, problem
from tests.support.forked import refusal
from tests.support.server import (
    PATIENCE_SECONDS,
    Server,
    dead_address,
    eventually,
    run_command,
    serving,
)
from tests.support.streams import listening


def test_a_port_in_use_gets_one_line(server, tmp_path):
    # In a new interpreter, so that what a start imports must print nothing either.
    line = refusal("--port", server.port, "--data", tmp_path, run=run_command)
    assert f"port {server.port} is in use" in line


def test_a_locked_folder_gets_one_line_that_names_its_holder(server):
    line = refusal("--port", 0, "--data", server.data)
    assert f"{server.data} is in use by process {server.process.pid}" in line


def test_a_file_in_place_of_the_folder_gets_one_line(tmp_path):
    (tmp_path / "file").touch()
    assert "as the data folder" in refusal("--port", 0, "--data", tmp_path / "file")


def test_an_unreachable_broker_gets_one_line(tmp_path):
    with dead_address() as broker:
        line = refusal("--port", 0, "--data", tmp_path, "--kafka", broker, "--topic", "events")
    assert f"cannot reach Kafka at {broker}" in line


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--topic", "events"], "--kafka"),
        (["--kafka", "http://127.0.0.1:9092", "--topic", "events"], "HOST:PORT"),
        (["--allow-origin", "app.example"], "https://"),
        (["--changes-topic", "changes"], "--kafka"),
        (["--kafka", "127.0.0.1:1", "--topic", "t", "--changes-topic", "t"], "two topics"),
        (["--kafka", "127.0.0.1:1", "--topic", "t", "--kafka-user", "u"], "--kafka-sasl"),
        (["--kafka", "127.0.0.1:1", "--topic", "t", "--allow-gap", "other"], "no --topic"),
    ],
)
def test_a_bad_flag_gets_one_line(flags, named, tmp_path):
    assert named in refusal("--port", 0, "--data", tmp_path, *flags)


def test_a_log_of_another_format_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "log.sqlite"
    SqliteLog(path).close()
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE format SET log = 99")
    before = path.read_bytes()
    assert "format 99" in refusal("--port", 0, "--data", tmp_path)
    assert path.read_bytes() == before


def test_a_damaged_log_gets_one_line(tmp_path):
    (tmp_path / "log.sqlite").write_text("This is no database. " * 100)
    assert "cannot read the log" in refusal("--port", 0, "--data", tmp_path)


def test_every_flag_has_a_variable():
    variables = {option.opts[0]: option.envvar for option in serve.params}
    assert variables["--allow-origin"] == "FYKE_ALLOW_ORIGIN"
    assert all(variable.startswith("FYKE_") for variable in variables.values())


def test_it_is_alive_but_not_ready_while_it_compiles_and_can_be_stopped(tmp_path):
    cold = {"FYKE_CACHE_DIR": str(tmp_path / "kernels")}
    with closing(Server(tmp_path / "data", env=cold)) as server:
        server.launch()
        eventually(lambda: server.answers("/healthz"))
        assert "try again" in problem(server.http.get("/readyz"), 503, "not_ready")["detail"]
        problem(server.http.post("/v1/events", json=edge(1, 2)), 503, "not_ready")
        problem(server.http.get("/v1/queries/q/subscribe"), 503, "not_ready")
        with listening(server, "q", last_id="abc.1") as reconnection, pytest.raises(EOFError):
            reconnection.frame()  # An EventSource would give up for good at a 503.
        assert reconnection.last_id is None
        assert "\nfyke_ready 0.0\n" in server.http.get("/metrics").text
        eventually(lambda: "compiling" in server.output.lower())
        assert server.stop() == 0
        assert "ready" not in server.output


def test_sigterm_tells_subscribers_and_does_not_wait_for_a_stalled_one(tmp_path):
    with serving(tmp_path, "--send-seconds", "3600") as server:
        server.register("loud", TWO_HOPS)
        server.register("quiet", EDGES.replace("--", "-[:RARE]-"))
        with server.subscribe("loud", max_queue=1) as stalled, server.subscribe("quiet") as idle:
            assert stalled.snapshot() == idle.snapshot() == []
            seq = server.send(*fan(1000, padding=1000), *(edge(n, "hub") for n in range(40)))
            idle.changes(through=seq)
            assert server.stop() == 0
            with pytest.raises(ConnectionClosed, match="1012"):
                idle.until_error()
        assert "Traceback" not in server.output


def test_a_request_that_outlasts_the_stop_gets_a_problem_and_no_traceback(tmp_path):
    with serving(tmp_path) as server, socket.create_connection(("127.0.0.1", server.port)) as slow:
        slow.settimeout(PATIENCE_SECONDS)
        slow.sendall(
            b"POST /v1/events HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
            b"Content-Length: 100\r\nExpect: 100-continue\r\n\r\n"
        )
        assert b" 100 " in slow.recv(4096)  # The route now waits for the body.
        assert server.stop() == 0
        answer = b"".join(iter(lambda: slow.recv(4096), b""))
        assert answer.startswith(b"HTTP/1.1 503 ")
        assert b'"code":"stopped"' in answer
        assert "Traceback" not in server.output
