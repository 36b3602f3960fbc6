"""A benchmark must time the things that it names. No test here depends on how long they take."""

import os
import sys
from pathlib import Path

import click
import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks import updates
from benchmarks.baseline import comparison, hub_graphs
from benchmarks.baseline.__main__ import main as against_baseline
from benchmarks.graphs import Workload, power_law
from benchmarks.simulation.measures import landmark_upkeep
from fyke.matchers import stepwise


def test_a_large_step_is_timed_with_and_without_recomputing(monkeypatch):
    monkeypatch.setattr(updates, "SHARES", [0.5])
    monkeypatch.setattr(stepwise, "LEAST_WORK", 0)  # Or so small a graph is always repaired.
    timed, recomputed = updates.timed, {}

    def with_fixed_seconds(engine, events):
        for name in timed(engine, events):
            recomputed[name] = updates.matcher_of(engine, name).rebuilds > 0
        return {"fyke": 2, "update": 6, "recompute": 4}

    monkeypatch.setattr(updates, "timed", with_fixed_seconds)
    curves = updates.large_steps(Workload.load(power_law(1000)), {"query": "CALL scc()"})
    assert recomputed == {"fyke": True, "update": False, "recompute": True}
    assert curves == {"fyke": [0.5], "update": [1.5]}


def test_landmarks_are_kept_through_a_step_that_changes_which_nodes_are_hubs(capsys):
    landmark_upkeep(Workload.load(power_law(3000)))
    assert capsys.readouterr().out.startswith("3,000 changes")


def test_the_generated_hubs_have_their_degrees_and_some_are_joined():
    pairs = hub_graphs.hub_pairs(800)
    assert np.bincount(pairs.ravel())[: hub_graphs.HUBS].tolist() == [800, 800, 400, 200, 100, 50]
    assert (pairs < hub_graphs.HUBS).all(axis=1).sum() == 10
    assert len(np.unique(pairs, axis=0)) == len(pairs)


def own_process():
    yield
    yield comparison.Run({"ms": 1}, os.getpid())


def test_a_baseline_with_another_answer_gets_no_ratio(capsys):
    with (
        comparison.started(Path(sys.executable)) as workers,
        pytest.raises(click.ClickException, match="wrong answer"),
    ):
        comparison.compare(workers, "case", own_process, 1)
    assert capsys.readouterr().out == ""


def stopped():
    yield
    yield comparison.Run({"ms": 1}, None)


def test_two_stopped_runs_are_not_taken_to_be_equally_fast(capsys):
    with comparison.started(Path(sys.executable)) as workers:
        comparison.show_summary({"case": comparison.compare(workers, "case", stopped, 1)})
    printed = capsys.readouterr().out
    assert "Not measured: case" in printed
    assert "1.00" not in printed


TINY_FILES = {
    "tiny/graph.graph": "v 0 0\nv 1 0\nv 2 0\ne 0 1 0\n",
    "tiny/stream.graph": "e 1 2 0\ne 0 2 0\n-e 0 1 0\n",
    "tiny/queries/edge.graph": "v 0 0\nv 1 0\ne 0 1 0\n",
    "expected.tsv": "workload\tquery\tpositive\tnegative\ntiny\tedge\t4\t2\n",
    "votes.txt": "".join(f"{src}\t{dst}\n" for src in range(9) for dst in range(src)),
    "snapshot/Account.csv": "accountId|isBlocked|accoutType\n1|false|card\n2|true|card\n",
    "snapshot/AccountTransferAccount.csv": (
        "fromId|toId|amount|createTime\n1|2|5.5|2020-06-29 02:33:46.5\n"
    ),
    "incremental/AddAccountTransferAccountWrite12.csv": (
        "createTime|fromId|toId|amount\n1669691410896|2|1|4.5\n"
    ),
    "incremental/DeleteAccountWrite17.csv": "deleteTime|accountId\n1669721039960|1\n",
}


@pytest.mark.parametrize(
    ("part", "only", "cases"),
    [
        ("store", "", 1),
        ("rows", "", 1),
        ("hubs", "", 29),
        ("relabel", "", 3),
        ("matchers", "", 10),
        ("memory", "^4 edges", 1),
    ],
)
def test_each_part_agrees_with_itself_as_the_baseline(tmp_path, part, only, cases):
    for name, text in TINY_FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    options = {"part": part, "only": only, "scale": 0.01, "rounds": 1, "limit": 600}
    options |= {"workloads": tmp_path, "expected": tmp_path / "expected.tsv"}
    options |= {"wiki-vote": tmp_path / "votes.txt", "finbench": tmp_path}
    arguments = [sys.executable, *(f"--{name}={value}" for name, value in options.items())]
    result = CliRunner().invoke(against_baseline, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    rows = [line for line in result.output.splitlines() if line.startswith("|")][2:]
    assert len({row.split("|")[1] for row in rows}) == cases
    assert "worst" in result.output
