"""`fyke run`: replay files or topics against queries in this process, or match once on Dask."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, get_args

import click

import fyke
from fyke.problems import ProblemCode
from fyke.summary import Summary, new_summary, replay
from fyke_server.cli import output
from fyke_server.cli.backtest import field_and_graph, topic_stream
from fyke_server.cli.inputs import check_inputs, read_files
from fyke_server.cli.mapping_flags import with_mappings
from fyke_server.cli.on_dask import check_dask_flags, run_on_dask
from fyke_server.cli.option_values import Duration, Moment, Span, spans_by_type
from fyke_server.cli.output import visible
from fyke_server.cli.problems import conclude_run, lasting_problems, print_problems
from fyke_server.cli.progress import Progress, warm_up
from fyke_server.cli.query_options import (
    check_queries,
    param_option,
    read_queries,
    semantics_option,
    window_option,
)
from fyke_server.cli.serve_flags import BROKER, PATH_MARKS, THREADS_HELP, TOPIC
from fyke_server.cli.topics import take_broker, with_flagged_topics
from fyke_server.definition import Definition
from fyke_server.ingest.files.reading import Chunk
from fyke_server.ingest.mapping.schema import Mappings
from fyke_server.ingest.text import PIECE_BYTES, STANDARD_INPUT

# A batch's changes are held in memory together, and one event can cause thousands.
_PRINTING_PIECE_BYTES = 16 << 10

_Stream = Callable[[Progress], Iterator["fyke.EventBatch"]]


class _GreedyOptions(click.Command):
    """Lets a repeatable option take several values, so that `--query *.cypher` works."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        repeatable = {flag for option in self.params if option.multiple for flag in option.opts}
        spelled_out: list[str] = []
        flag = ""
        for argument in args:
            if argument.startswith("-") and argument != "-":
                flag = argument.partition("=")[0]
            elif flag in repeatable and spelled_out[-1] != flag:
                spelled_out.append(flag)
            spelled_out.append(argument)
        return super().parse_args(ctx, spelled_out)


@click.command(cls=_GreedyOptions, params=[*BROKER, PATH_MARKS])
@click.option(
    "--query",
    "queries",
    metavar="QUERY...",
    multiple=True,
    required=True,
    help="Query text, or a file: text, a JSON definition or a .graph pattern.",
)
@click.option(
    "--graph",
    "graph_files",
    metavar="FILE...",
    multiple=True,
    help="Events that build the graph before the queries are registered.",
)
@click.option("--events", "event_files", metavar="FILE...", multiple=True, help="Events to replay.")
@click.option(
    "--topic",
    "topics",
    metavar="TOPIC...",
    type=TOPIC,
    multiple=True,
    help="Replay these topics of --kafka, in place of --events.",
)
@click.option(
    "--from",
    "start",
    type=Moment(),
    help="Start at the records of this time, such as 2025-03-03T09:00, or 24h for a day ago.",
)
@click.option("--until", "stop", type=Moment(), help="Stop before the records of this time.")
@click.option(
    "--only-graph",
    metavar="FIELD=NAME",
    callback=field_and_graph,
    help="Replay only the records that `fyke serve --graph-field FIELD` would send to this graph.",
)
@click.option(
    "--lateness",
    type=Duration(),
    help="Put each --topic's records in time order, as `fyke serve --lateness` does.",
)
@click.option(
    "--dask",
    "scheduler",
    metavar="ADDRESS",
    help="Match a strong simulation once on this Dask scheduler's workers, which share out the"
    " --graph files.",
)
@semantics_option
@click.option(
    "--index",
    type=click.Choice(get_args(Definition.model_fields["index"].annotation)),
    help="How each query is maintained. It never changes a result.  [default: a definition's own,"
    " else auto]",
)
@param_option
@window_option
@click.option(
    "--retain",
    "retention",
    type=Span(),
    multiple=True,
    callback=spans_by_type,
    help="Delete edges once they are this old, such as 30d or PAID=30d. Repeatable.",
)
@click.option(
    "--output",
    "form",
    type=click.Choice(["changes", "summary"]),
    default="changes",
    help="One line for each change, or one line of counts and times for each query.",
)
@click.option("--no-initial", is_flag=True, help="In a summary, do not count the first rows.")
@click.option(
    "--allow-problems",
    is_flag=True,
    help="Exit with 0, not 3, after a problem that means that the result is probably wrong.",
)
@click.option("--threads", type=click.IntRange(min=1), default=1, metavar="N", help=THREADS_HELP)
@with_mappings
def run(
    queries: tuple[str, ...],
    graph_files: tuple[str, ...],
    event_files: tuple[str, ...],
    topics: tuple[str, ...],
    start: int | None,
    stop: int | None,
    only_graph: tuple[str, str] | None,
    lateness: int | None,
    scheduler: str | None,
    semantics: str | None,
    index: str | None,
    params: dict[str, Any],
    window: dict[str, str],
    retention: dict[str, str],
    form: str,
    no_initial: bool,
    allow_problems: bool,
    threads: int,
    max_path_marks: int,
    mappings: Mappings,
    **broker: Any,
) -> None:
    """Load a graph, register queries and replay events, with no server.

    A file of events is JSON Lines, a JSON array, .graph or a table such as CSV, and may be
    gzipped. '-' is standard input.

    \b
      fyke run --query 'MATCH (a)-->(b)-->(a)' --events edges.txt
      fyke run --query *.cypher --graph a.jsonl --events b.jsonl --output summary
      fyke run --query rings.cypher --kafka 127.0.0.1:9092 --topic payments --from 7d
      fyke run --dask 127.0.0.1:8786 --query team.json --graph parts/*.csv
    """
    read_named = partial(read_queries, queries, semantics, params, window, index)
    if scheduler is not None:
        check_dask_flags(graph_files)
        problems = run_on_dask(scheduler, read_named(), graph_files, mappings, form, not no_initial)
        conclude_run(problems, are_allowed=allow_problems)
        return
    if bool(event_files) == bool(topics):
        raise click.UsageError("Give either --events, or --kafka with --topic.")
    of_input = lasting_problems()
    if topics:
        settings = with_flagged_topics(take_broker(broker), topics, mappings.for_topics())
        stream: _Stream = topic_stream(settings, start, stop, only_graph, lateness, of_input)
    elif lateness:
        raise click.UsageError("--lateness needs a --topic; for files, use --sort-by-time.")
    elif start is None and stop is None and only_graph is None:
        size = _PRINTING_PIECE_BYTES if form == "changes" else PIECE_BYTES

        def stream(progress: Progress) -> Iterator["fyke.EventBatch"]:
            chunks = read_files(event_files, mappings, progress, "Replaying", of_input, size)
            return map(Chunk.events, chunks)
    else:
        raise click.UsageError(
            "--from and --until choose among the records of a --topic, as --only-graph does."
        )
    check_inputs([*graph_files, *event_files, *(q for q in queries if q == STANDARD_INPUT)])
    named = read_named()
    warm_up(source.definition for source in named.values())
    engine = fyke.Engine(threads=threads, max_path_marks=max_path_marks)
    engine.problems.quiet_seconds = math.inf  # They are printed at the end, however late.
    if retention:
        engine.retain(retention)
        check_queries(named, engine.explain)

    started = time.perf_counter()
    with Progress() as progress:
        for chunk in read_files(graph_files, mappings, progress, "Loading", of_input):
            engine.tally(chunk.events())
        for name, source in named.items():
            progress.show(f"Registering {name}")
            engine.maintain(name, source.definition)
    load_seconds = time.perf_counter() - started

    try:
        if form == "changes":
            _print_changes(engine, stream)
        else:
            summaries = _summarise(engine, list(named), stream, load_seconds, not no_initial)
            output.write_json_lines(summaries)
    except KeyboardInterrupt:  # A live stream ends only so. The interrupt may suspend queries.
        _print_warnings(engine)
        found = [*of_input.current(), *engine.all_problems()]
        print_problems(problem for problem in found if problem.code != ProblemCode.QUERY_SUSPENDED)
        raise
    _print_warnings(engine)
    conclude_run([*of_input.current(), *engine.all_problems()], are_allowed=allow_problems)


def _print_warnings(engine: "fyke.Engine") -> None:
    """Warn of names that no event has had, which is known only when the events have ended."""
    for warning in engine.all_warnings():
        click.echo(visible(f"Warning: {warning}"), err=True)


def _print_changes(engine: "fyke.Engine", stream: _Stream) -> None:
    from fyke.rows import json_lines  # Loads numba, which `--help` should not wait for.

    # The changes may reach the same terminal, even through a pipe, and would tear a live line.
    with Progress(animate=False) as progress:
        for batch in stream(progress):
            output.write(json_lines(engine.advance(batch)))
            engine.check_running()


def _summarise(
    engine: "fyke.Engine",
    names: Sequence[str],
    stream: _Stream,
    load_seconds: float,
    count_initial: bool,
) -> list[Summary]:
    summaries = []
    with Progress() as progress:
        for name in names:
            progress.show(f"Counting the first rows of {name}")
            rows = engine.count(name) if count_initial else None
            summaries.append(new_summary(name, rows, load_seconds))
        for batch in stream(progress):
            replay(engine, batch, summaries)
    return summaries
