"""The events of `fyke run --kafka`: a stretch of some topics, to try a rule on the past."""

import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING

import click

from fyke.spans import milliseconds
from fyke_server.cli.output import counted
from fyke_server.cli.progress import Progress
from fyke_server.settings import Settings

if TYPE_CHECKING:
    from fyke import EventBatch

_MOST_SHOWN = 10


class Moment(click.ParamType[int]):
    """A time, as Unix milliseconds."""

    name = "time"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> int:
        if value.isdecimal() and 12 <= len(value) <= 15:  # Fewer digits may be seconds or a date.
            return int(value)
        try:
            if value.isdecimal():
                raise ValueError
            if value[-1:] in "smhd":
                return max(0, int(time.time() * 1000) - milliseconds(value))
            moment = datetime.fromisoformat(value)
        except ValueError:
            forms = "2025-03-03T09:00, Unix milliseconds, or how long ago, such as 24h"
            self.fail(f"{value!r} is no time; give {forms}.", param, ctx)
        return max(0, round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000))


def stretch_of(
    settings: Settings, start: int | None, stop: int | None
) -> Callable[[Progress], Iterator["EventBatch"]]:
    if not settings.kafka:
        raise click.UsageError("--topic needs --kafka.")
    if start is not None and stop is not None and start >= stop:
        raise click.UsageError("--from must be before --until.")
    return partial(_read, settings, start, stop)


def _read(
    settings: Settings, start: int | None, stop: int | None, progress: Progress
) -> Iterator["EventBatch"]:
    """Invalid records are left out, as by a server, and reported."""
    from fyke_server.sources.replay import deliveries, reading  # Kafka's client is slow to import.

    rejected = 0
    with reading(settings, start, stop) as stretch:
        if not stretch.unread():
            progress.say("Warning: the topics have no records in that range of time.")
        for delivery in deliveries(stretch, settings):
            for record in delivery.rejected[: max(0, _MOST_SHOWN - rejected)]:
                field = f"field {record.field!r}: " if record.field else ""
                place = f"{record.topic}:{record.partition}:{record.offset}"
                progress.say(f"{place}: left out: {field}{record.cause}")
            rejected += len(delivery.rejected)
            left = sum(stretch.ends[own] - stretch.read_to[own] for own in stretch.unread())
            progress.show(f"Replaying Kafka: {left:,} offsets to go")
            if len(delivery.events):
                yield delivery.events
    if rejected:
        progress.say(f"Left out {counted(rejected, 'invalid record')}.")
