"""`fyke run --dask`: match once on a cluster, and print the rows and what was shipped."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec
from click.core import ParameterSource

from fyke.problems import Problem
from fyke.summary import Summary, new_summary
from fyke_server.cli import output
from fyke_server.cli.failures import Failure
from fyke_server.cli.progress import Progress
from fyke_server.cli.query_options import check_queries
from fyke_server.ingest.files.queries import QuerySource
from fyke_server.ingest.mapping.schema import Mappings
from fyke_server.ingest.text import STANDARD_INPUT

if TYPE_CHECKING:
    from fyke_server.dask.balls import Amount
    from fyke_server.dask.rounds import Result, SplitGraph

_ONCE = "which matches the --graph files once"
_REFUSED = {
    **dict.fromkeys(("--events", "--kafka", "--topic", "--from", "--until", "--only-graph"), _ONCE),
    "--retain": "as what it deletes depends on the order of all events; use --window",
    "--threads": "where each worker matches on one thread; start more workers",
}
_ROWS_PER_WRITE = 10_000


def check_dask_flags(graph_files: Sequence[str]) -> None:
    context = click.get_current_context()
    for option in context.command.params:
        is_given = context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE
        if is_given and (reason := _REFUSED.get(option.opts[0])):
            raise click.UsageError(f"{option.opts[0]} does not go with --dask, {reason}.")
    if not graph_files or STANDARD_INPUT in graph_files:
        raise click.UsageError("--dask needs --graph, with files that its workers can read.")


def run_on_dask(
    scheduler: str,
    named: Mapping[str, QuerySource],
    paths: Sequence[str],
    mappings: Mappings,
    form: str,
    count_initial: bool,
) -> list[Problem]:
    from fyke.runtime.diagnosis import about_query
    from fyke_server.dask.fragments import Fragment
    from fyke_server.dask.rounds import SplitGraph, plan_of

    check_queries(named, plan_of)
    if find_spec("distributed") is None:
        raise Failure("--dask needs Dask, which is not installed: add fyke's extra `dask`")
    from fyke_server.dask.cluster import connect

    # A worker has a current folder of its own.
    fragments = [
        Fragment(number, str(Path(path).absolute()), mappings.for_file(path))
        for number, path in enumerate(paths)
    ]
    with connect(scheduler) as workers, Progress() as progress:
        started = time.perf_counter()
        progress.show(f"Reading {output.counted(len(paths), 'file')} on the workers")
        graph = SplitGraph(workers, fragments)
        for remark in graph.remarks:
            progress.say(remark)
        results = {}
        for name, source in named.items():
            progress.show(f"Matching {name}")
            results[name] = graph.match(source.definition)
        seconds = time.perf_counter() - started
    for name, result in results.items():
        if form == "summary":
            output.write_json_lines([_summary(name, graph, result, seconds, count_initial)])
        else:
            _print_rows(name, graph, result)
            click.echo(_report(name, graph, result), err=True)
    of_queries = (about_query(name, found) for name in results for found in results[name].problems)
    return [*graph.problems, *of_queries]


def _print_rows(name: str, graph: "SplitGraph", result: "Result") -> None:
    """Print the rows as changes that all come at the graph's last step."""
    clock = {} if graph.clock is None else {"clock": graph.clock}
    fields = msgspec.json.encode({"query": name, "seq": graph.steps, **clock, "diff": 1}).decode()
    for first in range(0, len(result.rows), _ROWS_PER_WRITE):
        lines = f'{fields[:-1]},"row":' + result.rows.slice(first, _ROWS_PER_WRITE) + "}\n"
        output.write(lines.str.join().item().encode())


def _summary(
    name: str, graph: "SplitGraph", result: "Result", seconds: float, count_initial: bool
) -> Summary:
    rows = len(result.rows) if count_initial else None
    return new_summary(name, rows, seconds) | {
        "workers": len(graph.names),
        "shipped": asdict(result.shipped),
        "bound": asdict(result.bound),
        "key_bytes": result.key_bytes,
        "largest_share": round(result.largest_share, 4),
    }


def _report(name: str, graph: "SplitGraph", result: "Result") -> str:
    return (
        f"{name}: {output.counted(len(graph.names), 'worker')} shipped {_spelled(result.shipped)},"
        f" and {output.counted(result.key_bytes, 'byte')} of keys.\n"
        f"{name}: the bound is {_spelled(result.bound)}."
        f" The fullest worker held {result.largest_share:.0%} of the graph."
    )


def _spelled(amount: "Amount") -> str:
    nodes, edges = output.counted(amount.nodes, "node"), output.counted(amount.edges, "edge")
    return f"{nodes} and {edges} in {output.counted(amount.bytes, 'byte')}"
