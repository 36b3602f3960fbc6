"""The events of `fyke run --kafka`: the records of some topics, to try a rule on the past."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import click

from fyke.problems import Problems
from fyke_server.cli.output import counted
from fyke_server.cli.progress import Progress
from fyke_server.cli.topics import check_routing
from fyke_server.config.settings import GraphChoice, Settings
from fyke_server.names import is_graph_name

if TYPE_CHECKING:
    from fyke import EventBatch

_MOST_SHOWN = 10


def field_and_graph(_context: click.Context, _option: click.Parameter, text: str | None) -> object:
    if text is None:
        return None
    field, _, graph = text.rpartition("=")
    if not (field and is_graph_name(graph)):
        raise click.BadParameter(f"expected a field and a graph, as in tenant=acme, not {text!r}.")
    return field, graph


def topic_stream(
    settings: Settings,
    start: int | None,
    stop: int | None,
    only_graph: tuple[str, str] | None,
    lateness: int | None,
    problems: Problems,
) -> Callable[[Progress], Iterator["EventBatch"]]:
    if not settings.kafka:
        raise click.UsageError("--topic needs --kafka.")
    if start is not None and stop is not None and start >= stop:
        raise click.UsageError("--from must be before --until.")
    if only_graph:
        field, graph = only_graph
        routed = dict.fromkeys(settings.topics, GraphChoice(field))
        settings = replace(settings, graph=graph, routed_topics=routed)
        check_routing(settings)
    if lateness:
        settings = replace(settings, late_topics=dict.fromkeys(settings.topics, lateness))
    return partial(_read, settings, start, stop, problems)


def _read(
    settings: Settings, start: int | None, stop: int | None, problems: Problems, progress: Progress
) -> Iterator["EventBatch"]:
    """Yield the events of the range. Invalid records are left out, as by a server, and reported."""
    from fyke_server.connectors.sources import replay  # Kafka's client is slow to import.

    rejected = 0
    with replay.open_range(settings, start, stop) as span:
        if not span.unread():
            progress.say("Warning: the topics have no records in that range of time.")
        for delivery in replay.deliveries(span, settings, problems):
            for record in delivery.rejected[: max(0, _MOST_SHOWN - rejected)]:
                field = f"field {record.field!r}: " if record.field else ""
                place = f"{record.topic}:{record.partition}:{record.offset}"
                progress.say(f"{place}: left out: {field}{record.cause}")
            rejected += len(delivery.rejected)
            left = sum(span.ends[tp] - span.read_to[tp] for tp in span.unread())
            progress.show(f"Replaying Kafka: {left:,} offsets to go")
            if len(delivery.events):
                yield delivery.events
    if rejected:
        progress.say(f"Left out {counted(rejected, 'invalid record')}.")
