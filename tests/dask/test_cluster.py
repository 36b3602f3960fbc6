"""`fyke run --dask` on a real scheduler and workers."""

import gzip
import json
import os
import random
import shlex
import socket
import sys

import pytest
from click.testing import CliRunner

import fyke
from fyke_server.cli import main
from fyke_server.dask.rounds import SplitGraph
from tests.cli.commands import CHECKOUT, json_lines
from tests.dask import splits
from tests.dask.splits import counted
from tests.engine import simulations
from tests.support.forked import serving
from tests.support.manual import examples
from tests.support.server import FYKE

STRONG = ["--semantics", "strong_simulation"]
PATH = ["--query", "MATCH (a:A)-[:R]->(b:B)-[:S]->(c:A)", *STRONG]
PAIR = ["--query", "MATCH (a)-->(b)", *STRONG]


def run(*arguments):
    return CliRunner().invoke(main, ["run", *map(str, arguments)], catch_exceptions=False)


def printed(*arguments):
    result = run(*arguments)
    assert result.exit_code == 0, result.stderr
    return json_lines(result.stdout)


def failure(*arguments):
    result = run(*arguments)
    assert result.exit_code != 0
    assert (result.stdout, result.stderr.count("\n")) == ("", 1), result.stderr
    return result.stderr


def on(dask):
    return "--dask", dask.scheduler.address


def result_of(changes):
    """The rows that some changes leave, with their queries."""
    rows = counted([])
    for change in changes:
        rows[json.dumps([change["query"], change["row"]])] += change["diff"]
    return +rows


def test_the_manuals_examples_print_what_it_shows(dask, monkeypatch):
    monkeypatch.chdir(CHECKOUT)
    monkeypatch.setenv("PATH", os.path.dirname(FYKE), prepend=os.pathsep)  # noqa: PTH120
    (example,) = examples("dask.md", {"127.0.0.1:8786": dask.scheduler.address})
    output = example._replace(command=f"exec 2>&1; {example.command}").run()
    # Workers that are slow to start cause a line of progress.
    assert example.shows(output.removeprefix("Matching q1\n")), output


@pytest.mark.parametrize("way", ["nodes apart", "with copies"])
def test_the_rows_are_those_that_a_replay_leaves(dask, tmp_path, way):
    rng = random.Random(way)
    paths = splits.written(tmp_path, splits.split(rng, splits.events(rng), way))
    patterns = [json.dumps(simulations.pattern(rng, "strong").definition()) for _ in range(2)]
    queries = [*PAIR, "--query", *patterns, "--window", "R=8ms"]
    changes = printed(*on(dask), *queries, "--graph", *paths)
    assert changes
    assert result_of(changes) == result_of(printed(*queries, "--events", *paths))


def test_workers_read_any_format_with_the_mapping_flags(dask, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"payer,payee,w\n1,2,5\n1,2,0\n3,4,0\n"))
    (tmp_path / "b.tsv").write_text("payer\tpayee\tw\n2\t3\t9\n")
    (tmp_path / "c.graph").write_text("v 4 A\ne 3 4 R\n")
    (tmp_path / "empty.csv").touch()
    files = ["a.csv.gz", "empty.csv", "b.tsv", "c.graph"]
    flags = shlex.split("--map src=payer dst=payee --type R --label A --parallel")
    flags += ["--query", "MATCH (a:A)-[e:R]->(b:A)-->(c) WHERE e.w > $w", "--param", "w=1", *STRONG]
    changes = printed(*on(dask), *flags, "--graph", *files)
    assert changes
    assert result_of(changes) == result_of(printed(*flags, "--events", *files))
    flags += ["--output", "summary", "--graph", *files]
    (spread,), (alone,) = printed(*on(dask), *flags), printed(*flags, "--events", "empty.csv")
    assert {key for key in alone if spread[key] != alone[key]} == {"load_seconds"}


def test_with_small_borders_little_more_than_keys_crosses_the_wire(dask, tmp_path):
    def sent():
        totals = dask.run(lambda dask_worker: [*dask_worker.transfer_outgoing_log])
        return sum(transfer["total"] for log in totals.values() for transfer in log)

    paths = splits.written(tmp_path, splits.ladder(20_000, 4))
    none = ["--query", "MATCH (a:A)-[:R]->(b:B)-[:R]->(c)", *STRONG, "--output", "summary"]
    before = sent()
    (summary,) = printed(*on(dask), *none, "--graph", *paths)
    assert 0 < summary["shipped"]["edges"] < summary["bound"]["edges"] < 30
    assert (summary["workers"], summary["largest_share"]) == (2, pytest.approx(0.5, abs=0.01))
    # What Dask counted, to the client as well, against the size of the files.
    assert sent() - before < summary["key_bytes"] + 100_000 < paths[0].stat().st_size / 3


def test_a_file_at_fault_is_named_with_its_worker(dask, tmp_path):
    (bad,) = splits.written(tmp_path, [[{"node": "a"}, {"src": "a"}]])
    missing = failure(*on(dask), *PAIR, "--graph", bad, tmp_path / "gone.csv")
    assert "gone.csv: no worker can read it: No such file or directory on tcp://127" in missing
    invalid = failure(*on(dask), *PAIR, "--graph", bad)
    assert invalid.startswith(f"Error: {bad}:2: ")
    assert "(on the worker tcp://127.0.0.1:" in invalid


def test_another_version_of_fyke_is_refused(dask, monkeypatch):
    monkeypatch.setattr(fyke, "__version__", "0.0.1")
    assert "; install fyke 0.0.1 there" in failure(*on(dask), *PAIR, "--graph", "a.csv")


@pytest.fixture
def nowhere():
    """An address that refuses connections: its port is ours, but nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


def test_an_unreachable_scheduler_is_named(nowhere, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("fyke_server.dask.cluster.CONNECT_SECONDS", 0.2)
    message = failure("--dask", nowhere, *PAIR, "--graph", "a.csv")
    assert message.startswith(f"Error: cannot reach the Dask scheduler at {nowhere}: ")


def test_a_server_of_another_kind_is_named(tmp_path):
    pytest.importorskip("distributed")
    with serving(tmp_path) as server:
        message = failure("--dask", f"127.0.0.1:{server.port}", *PAIR, "--graph", "a.csv")
    assert "another kind of server answers there" in message


def test_an_address_that_dask_cannot_read_is_named(nowhere):
    pytest.importorskip("distributed")
    message = failure("--dask", f"http://{nowhere}", *PAIR, "--graph", "a.csv")
    assert f"at http://{nowhere}: unknown address scheme 'http'" in message


def test_a_missing_extra_is_named(nowhere, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "add fyke's extra `dask`" in failure("--dask", nowhere, *PAIR, "--graph", "a.csv")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--graph a --events b", "--events does not go with --dask"),
        ("--graph a --retain 1h", "--retain does not go with --dask"),
        ("--graph -", "--dask needs --graph"),
        ("", "--dask needs --graph"),
        ("--graph a --semantics dual_simulation", "q1: --dask matches only strong_simulation, not"),
    ],
)
def test_what_dask_cannot_do_is_refused_before_connecting(nowhere, flags, message):
    assert message in failure("--dask", nowhere, *PAIR, *shlex.split(flags))


def test_a_worker_that_dies_ends_the_run(dask, tmp_path, monkeypatch):
    """It is last, since it leaves the cluster one worker."""
    victim, match = min(dask.nthreads()), SplitGraph.match

    def without_a_worker(graph, definition):
        dask.run(os._exit, 1, workers=[victim], on_error="ignore")
        return match(graph, definition)

    monkeypatch.setattr(SplitGraph, "match", without_a_worker)
    paths = splits.written(tmp_path, splits.ladder(4, 2))
    assert f"the worker {victim} stopped" in failure(*on(dask), *PATH, "--graph", *paths)
