import gzip
import re
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

from tests.cli.commands import PAYMENTS, failure, fyke, started
from tests.client.relay import relaying
from tests.support.forked import run_command
from tests.support.server import PATIENCE_SECONDS, eventually


def test_files_of_each_format_are_loaded_in_order(server, tmp_path):
    (tmp_path / "edges.txt.gz").write_bytes(gzip.compress(b"# ids are text\r\n007\t7\r\nx\ty\r\n"))
    (tmp_path / "more.graph").write_text("e 1 2 5\ne 3 4 5\n-e 2 1 5\n")
    removal = '[\n{"op": "delete",\n"src": "x", "dst": "y"}\n]'
    files = [tmp_path / "edges.txt.gz", tmp_path / "more.graph", "-"]

    printed = fyke("load", *files, "--url", server.url, stdin=removal)

    assert printed == "Loaded 6 events; the server is at seq 6.\n"
    server.register("edges", "MATCH (a)-->(b)")
    assert sorted((row["a"], row["b"]) for row in server.rows("edges")) == [
        ("007", "7"),
        ("3", "4"),
    ]


def test_a_stopped_load_says_exactly_what_the_server_has(server, tmp_path):
    path = tmp_path / "day.jsonl"
    lines = [f'{{"src": {number}, "dst": "hub"}}\n' for number in range(30_000)]
    path.write_text("\n" + "".join(lines) + '{"src": 1, "dst": 2, "colour": 3}\n')

    message = failure("load", path, "--url", server.url)

    applied = server.status()["seq"]
    assert 0 < applied < 30_000
    assert re.match(f"{re.escape(str(path))}:30002: .*colour", message)
    assert message.endswith(
        f"Applied {applied:,} events, up to {path}:{applied + 1}, and nothing after."
    )


def test_a_bad_line_applies_nothing_and_a_lost_answer_applies_nothing_twice(server):
    message = failure("load", "-", "--url", server.url, stdin="a b\nb c d\n")
    assert message.startswith("<stdin>:2: ")
    assert message.endswith("Nothing was applied.")
    assert "absent: No such file" in failure("load", PAYMENTS, "absent", "--url", server.url)
    assert server.status()["seq"] == 0

    with relaying(server.port) as relay:
        relay.cuts = [0, 0, 20]  # The first loses the count of missed deletions.
        printed = fyke("load", PAYMENTS, "--url", relay.url)
    assert not relay.cuts
    assert printed == "Loaded 10 events; the server is at seq 10.\n"
    assert server.status()["seq"] == 10


def test_a_chunk_that_got_no_answer_is_not_claimed_either_way():
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        listener.settimeout(PATIENCE_SECONDS)
        pool.submit(lambda: listener.accept()[0].close())
        url = f"127.0.0.1:{listener.getsockname()[1]}"
        message = failure("load", "-", "--url", url, "--retry-seconds", 0, stdin="a b\nb c\n")
    assert message.endswith("Lines 1-2 of <stdin> may or may not have been applied.")


def test_ctrl_c_says_how_far_the_load_got(server):
    with started("load", "-", "--url", server.url) as load:
        for seq, line in enumerate(["a b\n", "b c\n"], 1):
            load.write(line)
            eventually(lambda seq=seq: server.status()["seq"] == seq)
        load.process.send_signal(signal.SIGINT)
        assert load.status() == 130
        # The answer to the second line may still be on its way.
        assert re.search(
            r"interrupted\. Applied (\d) events?, up to <stdin>:\1", load.stderr.rest()
        )


def test_deletions_that_find_nothing_are_warned_of(server):
    server.send({"src": "a", "dst": "b", "id": "t1"}, {"op": "delete", "node": "earlier"})
    by_ends, by_id = '{"op": "delete", "src": "a", "dst": "b"}', '{"op": "delete", "id": "t1"}'
    missed = run_command("load", "-", "--url", server.url, stdin=by_ends)
    assert missed.returncode == 0
    assert missed.stderr.startswith("Warning: 1 deletion on the server during this load found")
    assert run_command("load", "-", "--url", server.url, stdin=by_id).stderr == ""
    assert server.status()["edges"] == 0


def test_a_load_that_makes_its_graph_also_warns_of_deletions_that_found_nothing(server):
    event = '{"op": "delete", "node": "nobody"}'
    result = run_command("load", "-", "--url", server.url, "--graph-name", "new", stdin=event)
    assert "Warning: 1 deletion" in result.stderr


def test_the_rows_of_a_live_pipe_are_sent_as_they_come(server):
    with started("load", "-", "--url", server.url) as load:
        for seq, text in enumerate(["src,dst,n\na,b,1\n", "b,c,2\n"], 1):
            load.write(text)
            eventually(lambda seq=seq: server.status()["seq"] == seq)


def test_a_load_says_which_rows_were_there_and_adds_none_twice(server, tmp_path):
    def load(name, *amounts):
        rows = [f"ann,bob,2025-03-03,{amount}\n" for amount in amounts]
        (tmp_path / name).write_text("".join(["src,dst,ts,amount\n", *rows]))
        return fyke("load", tmp_path / name, "--url", server.url).splitlines()[1:]

    server.send({"node": "so that the graph is not empty"})
    many = range(
        1000, 31_000
    )  # Enough for several requests, none of which is compared with another.
    assert load("monday.csv", 900, 900, *many) == []
    assert load("moved.csv", 900, 900, *many) == ["Already there, and not added again: 30,002."]
    assert load("monday.csv", 900, 900, 900, 950) == [
        "Already there, and not added again: 2.",
        "Different from a stored edge only in their properties: 1.",
    ]
    assert server.status()["edges"] == 30_004


def test_a_load_prints_the_servers_problems_that_it_has_caused(server):
    def load(event):
        return run_command("load", "-", "--url", server.url, stdin=event)

    assert "--time-unit" in load('{"src": 1, "dst": 2, "ts": 1740992400}').stderr
    payment = '{"src": 1, "dst": 2, "ts": 1740992400000}'
    assert load(payment).stderr == ""
    assert "Added beside an equal edge" in load(payment).stdout
