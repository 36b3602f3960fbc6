import gzip
import json
import random
import signal
import subprocess
from collections import Counter
from itertools import combinations, permutations

import pytest

from tests.cli.commands import PAYMENTS, RINGS, failure, fyke, json_lines, query_failure, started
from tests.support.server import FYKE, PATIENCE_SECONDS

EDGE = "MATCH (a)-->(b)"
PATTERNS = {
    "triangle": ([0, 0, 1], [(0, 1), (1, 2), (2, 0)]),
    "path": ([0, 1, 0], [(0, 1), (1, 2)]),
}


def matches(pattern, labels, edges) -> int:
    """Count a pattern's embeddings by trying every one."""
    wanted, links = pattern
    return sum(
        [labels[node] for node in nodes] == wanted
        and all(frozenset((nodes[a], nodes[b])) in edges for a, b in links)
        for nodes in permutations(range(len(labels)), len(wanted))
    )


def graph_text(labels, edges, sign="") -> str:
    lines = [f"v {node} {label}\n" for node, label in enumerate(labels)]
    return "".join(lines + [f"{sign}e {a} {b} 0\n" for a, b in edges])


def test_a_summary_of_graph_files_has_the_counts_of_a_brute_force_search(tmp_path):
    chance = random.Random(1)
    labels = [chance.randrange(2) for _ in range(14)]
    pairs = chance.sample(list(combinations(range(14), 2)), 60)
    first, inserted, deleted = pairs[:35], pairs[35:], [pair[::-1] for pair in pairs[20:45]]
    (tmp_path / "vertices.graph").write_text(graph_text(labels, []))
    (tmp_path / "edges.graph.gz").write_bytes(gzip.compress(graph_text([], first).encode()))
    (tmp_path / "deletions.graph").write_text(graph_text([], deleted, "-"))
    for name, pattern in PATTERNS.items():
        (tmp_path / f"{name}.graph").write_text(graph_text(*pattern))

    printed = fyke(
        *("run", "--output", "summary"),
        *("--query", *(tmp_path / f"{name}.graph" for name in PATTERNS)),
        *("--graph", tmp_path / "vertices.graph", "--graph", tmp_path / "edges.graph.gz"),
        *("--events=-", tmp_path / "deletions.graph"),
        stdin=graph_text([], inserted),
    )

    stages = [first, pairs, pairs[:20] + pairs[45:]]
    for summary, (name, pattern) in zip(json_lines(printed), PATTERNS.items(), strict=True):
        before, peak, after = (matches(pattern, labels, set(map(frozenset, s))) for s in stages)
        assert 0 < before < peak > after
        assert min(summary.pop("load_seconds"), summary.pop("stream_seconds")) > 0
        assert summary == {
            "query": name,
            "initial": before,
            "positive": peak - before,
            "negative": peak - after,
            "rows": after,
            "events": 50,
        }


def test_no_initial_leaves_out_what_needs_the_first_rows():
    flags = ["--output", "summary", "--no-initial"]
    (summary,) = json_lines(fyke("run", "--query", RINGS, "--events", PAYMENTS, *flags))
    assert [summary[key] for key in ("initial", "rows", "positive", "negative")] == [
        None,
        None,
        2,
        1,
    ]


def test_changes_of_all_queries_come_in_step_order_across_chunks():
    edges = "".join(f"{node} {node + 1}\n" for node in range(5000))
    queries = [EDGE, "MATCH (a)-->(b)-->(c)"]
    changes = json_lines(fyke("run", "--query", *queries, "--events", "-", stdin=edges))
    assert Counter(change["query"] for change in changes) == {"q1": 5000, "q2": 4999}
    assert [change["seq"] for change in changes] == sorted([*range(1, 5001), *range(2, 5001)])
    assert changes[0]["row"] == {"a": "0", "b": "1"}


def test_options_reach_every_query(tmp_path):
    text = "MATCH (a)-[e]->(b) WHERE e.size > $least AND e.code = $code"
    for folder in ("old", "new"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "big edges.cypher").write_text(text)
    events = [
        {"src": src, "dst": "b", "props": {"size": size, "code": "007"}}
        for src, size in [("small", 5), ("large", 50), ("b", 50)]
    ]
    printed = fyke(
        *("run", "--query", *tmp_path.glob("*/*"), "--events", "-"),
        *("--semantics", "isomorphism", "--param", "least=10", "--param", "code=007"),
        *("--index", "dcs", "--threads", "2"),
        stdin=json.dumps(events),
    )
    found = sorted((change["query"], change["row"]["a"]) for change in json_lines(printed))
    assert found == [("big edges", "large"), ("big edges-2", "large")]


def test_a_live_pipe_is_answered_line_by_line_until_ctrl_c():
    with started("run", "--query", EDGE, "--events", "-") as run:
        for node in "ab":
            run.write(f"{node} z\n")
            assert json.loads(run.stdout.next())["row"] == {"a": node, "b": "z"}
        run.process.send_signal(signal.SIGINT)
        assert run.status() == 130
        assert run.stderr.rest() == "Error: interrupted.\n"


def test_a_closed_pipe_ends_the_run_with_one_line():
    command = [FYKE, "run", "--query", EDGE, "--events", "-"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as run:
        run.stdout.close()
        _, errors = run.communicate("a b\n", PATIENCE_SECONDS)
    assert (run.returncode, errors) == (141, "Error: the reader closed the output\n")


def test_a_bad_event_is_reported_with_its_file_and_line(tmp_path):
    path = tmp_path / "day.jsonl"
    path.write_text('{"src": 1, "dst": 2}\n\n' * 20_000 + '{"src": 1, "dst": 2, "colour": 3}\n')
    message = failure("run", "--query", EDGE, "--events", path)
    assert message.startswith(f"{path}:40001: ")
    assert "colour" in message


def test_a_bad_query_is_reported_before_the_graph_is_read(tmp_path):
    path = tmp_path / "typo.cypher"
    path.write_text("MATCH (a)-->(b)\nRETURN c")
    message = query_failure(
        "run", "--query", path, "--graph", "-", "--events", PAYMENTS, stdin="junk"
    )
    assert message.startswith(f"{path}: line 2, column 8: ")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--graph", "absent.jsonl"], "absent.jsonl: No such file or directory"),
        (["--query", "absent.cypher"], "absent.cypher: No such file or directory"),
        (["--graph", PAYMENTS.parent], "examples: Is a directory"),
        (["--graph", "-", "-"], "can be read only once"),
        (["--threads", "0"], "0 is not in the range x>=1"),
        (["--index", "btree"], "'btree' is not one of 'auto', "),
        (["--param", "least"], "expected NAME=VALUE"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    assert message in failure("run", "--query", EDGE, "--events", PAYMENTS, *arguments)
