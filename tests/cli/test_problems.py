"""The commands print problems, and `fyke run` fails on those that spoil its result."""

import json
import signal

import pytest

from tests.cli.commands import invoked, json_lines, started
from tests.support.forked import run_command

PAID = "MATCH (a)-[t]->(b)"
START = 1_700_000_000_000


def run(query, events, *flags):
    lines = "\n".join(json.dumps({"src": "a", "dst": n} | each) for n, each in enumerate(events))
    return run_command("run", "--query", query, "--events", "-", *flags, stdin=lines)


@pytest.mark.parametrize("form", ["changes", "summary"])
@pytest.mark.parametrize(
    ("query", "props", "flags", "code"),
    [
        (f"{PAID} WHERE t.amount > 50", {"amount": "9800.00"}, [], "failed_evaluations"),
        (f"{PAID} WHERE 70 / t.amount < 5", {"amount": 0}, [], "failed_evaluations"),
        (f"{PAID} WHERE t.amount > 50", {"amount": 1}, ["--window=1d"], "window_without_times"),
    ],
)
def test_a_run_in_doubt_gives_its_whole_output_and_then_fails(form, query, props, flags, code):
    events = [{"props": props}, {"props": {"amount": 60}}]
    failed = run(query, events, "--output", form, *flags)
    allowed = run(query, events, "--output", form, *flags, "--allow-problems")
    assert (failed.returncode, allowed.returncode) == (3, 0)
    for result in (failed, allowed):
        (line,) = json_lines(result.stdout)
        assert line.get("diff", line.get("positive")) == 1
        assert result.stderr.startswith(f"Problem ({code}, ")
    assert "--allow-problems" in failed.stderr.removeprefix(allowed.stderr)


def test_a_problem_that_spoils_no_result_is_printed_and_is_no_failure():
    result = run(PAID, [{"ts": START}, {"ts": START - 7_200_000}], "--window=1h")
    assert result.returncode == 0
    assert result.stderr.startswith("Problem (late_for_window, 1): the query 'q1': ")


def test_a_live_run_prints_its_problems_at_ctrl_c():
    with started("run", "--query", PAID, "--window=1h", "--events", "-") as running:
        running.write('{"src": "a", "dst": "b"}\n')
        assert '"diff":1' in running.stdout.next()
        running.process.send_signal(signal.SIGINT)
        assert running.status() == 130
        assert "Problem (window_without_times, 1)" in running.stderr.rest()


def test_fyke_query_prints_a_querys_problems(server):
    server.send({"src": "a", "dst": "b"})
    for arguments in (["add", "recent", PAID, "--window=1h"], ["list"]):
        result = invoked("query", *arguments, "--url", server.url)
        assert result.exit_code == 0
        assert "Problem (window_without_times, 1): the query 'recent': " in result.stderr


@pytest.mark.parametrize("form", ["changes", "summary"])
def test_a_run_gives_the_warnings_that_hold_at_its_end(form, tmp_path):
    (graph := tmp_path / "graph.jsonl").write_text('{"node": "a", "labels": ["Account"]}')
    events = [{"type": "PAID", "props": {"amount": 60}}]
    slips = run("MATCH (:Acount)-[t:PAYD]->() RETURN t.Amount", events, "--output", form)
    assert [line.partition("never held the ")[2] for line in slips.stderr.splitlines()] == [
        "label Acount",
        "edge type PAYD; did you mean PAID?",
        "property Amount; did you mean amount?",
    ]
    late = run("MATCH (:Account)-[:PAID]->()", events, "--output", form, "--graph", str(graph))
    assert (slips.returncode, late.returncode, late.stderr) == (0, 0, "")
