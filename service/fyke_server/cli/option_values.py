"""Read and check the values of options: durations, times and tokens."""

import time
from contextlib import suppress

import click

from fyke.spans import EVERY_TYPE, milliseconds, time_of
from fyke_server.config.settings import NO_RETENTION


class Duration(click.ParamType[int]):
    """Text such as `1s`, as milliseconds."""

    name = "duration"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return milliseconds(value)
        except ValueError as error:
            self.fail(f"{error}.", param, ctx)


class Span(click.ParamType[tuple[str, str]]):
    """A duration for one edge type, or for all others. A variable separates several by commas."""

    name = "[type=]duration"
    envvar_list_splitter = ","

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, str]:
        kind, equals, text = value.strip().rpartition("=")
        if equals and not kind:
            self.fail(f"{value!r} has no edge type before its '='.", param, ctx)
        Duration().convert(text, param, ctx)
        return kind or EVERY_TYPE, text


class RetentionSpan(Span):
    """A `Span`, or the word for no retention at all."""

    name = f"[type=]duration|{NO_RETENTION}"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, str]:
        if value.strip().lower() == NO_RETENTION:
            return EVERY_TYPE, NO_RETENTION
        if value.strip().lower().endswith(f"={NO_RETENTION}"):
            cause = (
                f"{NO_RETENTION!r} is for all types; to keep one for ever, name only the others."
            )
            self.fail(cause, param, ctx)
        return super().convert(value, param, ctx)


def given_retention(
    context: click.Context, option: click.Parameter, spans: tuple[tuple[str, str], ...]
) -> dict[str, str] | None:
    """Return the retention by edge type: None if the flag is absent, and empty for `none`."""
    by_type = spans_by_type(context, option, spans)
    if by_type.get(EVERY_TYPE) != NO_RETENTION:
        return by_type or None
    if len(by_type) > 1:
        raise click.BadParameter(
            f"{NO_RETENTION!r} goes alone; types that are not named are kept for ever without it."
        )
    return {}


def spans_by_type(
    _context: click.Context, _option: click.Parameter, spans: tuple[tuple[str, str], ...]
) -> dict[str, str]:
    by_type: dict[str, str] = {}
    for kind, text in spans:
        if kind in by_type:
            which = "all types" if kind == EVERY_TYPE else kind
            raise click.BadParameter(f"both {by_type[kind]} and {text} are given for {which}.")
        by_type[kind] = text
    return by_type


class Moment(click.ParamType[int]):
    """A time, as Unix milliseconds."""

    name = "time"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> int:
        if value.isdecimal() and 12 <= len(value) <= 15:  # Fewer digits may be seconds or a date.
            return int(value)
        with suppress(ValueError):
            return max(0, int(time.time() * 1000) - milliseconds(value))
        if (moment := time_of(value)) is None:
            forms = "2025-03-03T09:00, Unix milliseconds, or how long ago, such as 24h"
            self.fail(f"{value!r} is no time; give {forms}.", param, ctx)
        return max(0, moment)


def checked_token(_context: click.Context, _option: click.Parameter, text: str | None) -> str:
    token = (text or "").strip()
    if not (token.isascii() and token.isprintable()):
        raise click.BadParameter("a token is printable ASCII.")
    return token
