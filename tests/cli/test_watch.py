import json
import os
import pty
import re
import signal
import subprocess
import threading
from contextlib import contextmanager

from websockets.sync.server import serve

from tests.cli.commands import PAYMENTS, RINGS, failure, json_lines, started
from tests.support.forked import run_command
from tests.support.manual import DOCS
from tests.support.server import FYKE, PATIENCE_SECONDS, clean_environment


def edge(node):
    return {"src": node, "dst": "z"}


def next_printed(watch):
    line = json.loads(watch.stdout.next())
    return line["type"], line["seq"], line["diff"], line["row"]["a"]


def test_rows_and_changes_are_printed_once_each_across_a_server_crash(server):
    server.register("edges", "MATCH (a)-->(b)")
    server.send(edge("first"))
    with started("watch", "edges", "--url", server.url) as watch:
        assert next_printed(watch) == ("snapshot", 1, 1, "first")
        server.send(edge("second"))
        assert next_printed(watch) == ("change", 2, 1, "second")

        watch.process.send_signal(signal.SIGSTOP)  # So that it is sure to miss the next change.
        try:
            server.restart()
            server.send(edge("first") | {"op": "delete"})
        finally:
            watch.process.send_signal(signal.SIGCONT)
        assert next_printed(watch) == ("change", 3, -1, "first")

        server.call("DELETE", "/v1/queries/edges")
        assert watch.status() == 1
        assert watch.stdout.rest() == ""
        assert "dropped" in watch.stderr.rest().splitlines()[-1]


def test_after_now_skips_the_rows_and_ctrl_c_ends_it(server):
    server.register("edges", "MATCH (a)-->(b)")
    server.send(edge("old"))
    with started("watch", "edges", "--after", "now", "--url", server.url) as watch:
        assert watch.stderr.next() == "Watching edges at seq 1.\n"
        server.send(edge("new"))
        assert next_printed(watch) == ("change", 2, 1, "new")
        watch.process.send_signal(signal.SIGINT)
        assert watch.status() == 130
        assert watch.stderr.rest() == "Error: interrupted.\n"
    assert "absent" in failure("watch", "absent", "--url", server.url)


def test_filters_narrow_what_is_printed_and_an_expiry_is_marked(server):
    server.register("edges", "MATCH (a)-->(b)", window="1s", key=["b"])
    server.send(edge("x") | {"ts": 0}, edge("y") | {"ts": 0}, {"op": "tick", "ts": 1000})
    server.send(edge("x & y"))
    options = ["watch", "edges", "--after", 0, "--url", server.url]
    with started(*options, "--where", "a=y") as some, started(*options, "--on", "enter") as new:
        assert next_printed(some) == ("change", 2, 1, "y")
        assert json.loads(some.stdout.next())["expired"] is True
        assert next_printed(new) == ("change", 1, 1, "x")
        assert next_printed(new) == ("change", 4, 1, "x & y")
    assert "no column 'c'" in failure(*options, "--where", "c=1")


def test_it_ends_when_its_reader_goes_though_no_row_changes(server):
    server.register("nodes", "MATCH (a)")
    server.send({"node": "only"})
    command = [FYKE, "watch", "nodes", "--url", server.url]
    with subprocess.Popen(command, env=clean_environment(), stdout=subprocess.PIPE) as watch:
        try:
            assert b"only" in watch.stdout.readline()
            watch.stdout.close()
            server.send({"op": "tick", "ts": 0})  # Sooner than the heartbeat.
            assert watch.wait(PATIENCE_SECONDS) == 141
        finally:
            watch.kill()


@contextmanager
def scripted_server(*connections):
    """Play a list of frames to each connection, then hang up. Yield the URL and the requests."""
    scripts, requests = iter(connections), []

    def play(connection):
        requests.append(connection.request)
        for frame in next(scripts):
            connection.send(json.dumps({"query_id": "id1"} | frame))

    with serve(play, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.socket.getsockname()[1]}", requests


def test_a_step_cut_off_between_frames_is_printed_whole_and_once():
    def changes(through, *items):
        rows = [{"seq": seq, "diff": 1, "row": {"a": node}} for seq, node in items]
        return {"type": "changes", "changes": rows, "through": through}

    def snapshot(node, last):
        return {"type": "snapshot", "seq": 4, "rows": [{"a": node}], "last": last}

    ending = {"type": "error", "code": "query_dropped", "message": "the query was dropped"}
    with scripted_server(
        [snapshot("a", False), snapshot("b", True), changes(5, (5, "c"), (6, "d"))],
        [changes(5, (6, "d")), changes(6, (6, "e")), ending],
    ) as (url, requests):
        printed = json_lines(run_command("watch", "q", "--url", url, "--token", "sesame").stdout)

    assert [line["row"]["a"] for line in printed] == ["a", "b", "c", "d", "e"]
    assert requests[1].path == "/v1/queries/q/subscribe?after=5&query_id=id1"
    assert requests[1].headers["Authorization"] == "Bearer sesame"


def test_a_terminal_gets_the_manuals_table_and_a_pipe_may_ask_for_csv(server):
    server.register("rings", RINGS.read_text())
    server.send({"op": "tick", "ts": 0}, *json_lines(PAYMENTS.read_text()))
    options = ["watch", "rings", "--url", server.url]
    screen, terminal = pty.openpty()
    streams = {"stdout": terminal, "stderr": subprocess.DEVNULL}
    with (
        subprocess.Popen([FYKE, *options], env=clean_environment(), **streams) as table,
        os.fdopen(screen) as lines,
        started(*options, "--output", "csv") as piped,
    ):
        os.close(terminal)
        try:
            shown = lines.readline() + lines.readline()
            assert (
                piped.stdout.next() == "type,seq,clock,diff,expired,company,first,second,amount\n"
            )
            assert piped.stdout.next() == "snapshot,11,,1,false,birch,cy,dee,25000\n"
            server.send({"op": "delete", "node": "cy"})
            shown += lines.readline()
        finally:
            table.kill()
    plain = re.sub(r"\x1b\[\d+m", "", shown)
    assert f"```text\n{plain}```" in (DOCS / "cli.md").read_text()


def test_each_command_takes_a_graph_and_passes_over_a_member_that_is_down(server, dead_url):
    env = {"FYKE_URL": f"{dead_url},{server.url}", "FYKE_GRAPH_NAME": "acme"}
    assert run_command("query", "add", "edges", "MATCH (a)-->(b)", env=env).returncode == 0
    with started("watch", "edges", "--after", "0", env=env) as watch:
        assert run_command("load", "-", stdin=json.dumps(edge("x")), env=env).returncode == 0
        assert next_printed(watch) == ("change", 1, 1, "x")
    assert (server.status()["seq"], server.status()["queries"]) == (0, 0)
    assert "no graph named 'other'" in failure("watch", "edges", "--graph-name", "other", env=env)
    assert "a graph's name has up to" in failure("watch", "q", "--graph-name=a.b", env=env)
