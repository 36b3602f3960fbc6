"""Options whose values are lengths of time."""

import click

from fyke.spans import EVERY_TYPE, milliseconds


class Duration(click.ParamType[int]):
    """Text such as `1s`, as milliseconds."""

    name = "duration"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return milliseconds(value)
        except ValueError as error:
            self.fail(f"{error}.", param, ctx)


class Span(click.ParamType[tuple[str, str]]):
    """A duration for one type of edge, or for all others. A variable separates them by commas."""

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
