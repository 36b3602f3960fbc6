"""Options that several commands share."""

from typing import Any, get_args

import click
import msgspec

from fyke.definition import Semantics
from fyke_server.cli.durations import Span, spans_by_type

THREADS_HELP = "Match on this many threads. The changes are the same for any number."


def _parse_params(
    _context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, Any]:
    params: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = pair.removeprefix("$").partition("=")
        if not (name and equals):
            raise click.BadParameter(f"expected NAME=VALUE, not {pair!r}.")
        try:
            params[name] = msgspec.json.decode(text)
        except msgspec.DecodeError:
            params[name] = text
    return params


semantics_option = click.option(
    "--semantics",
    type=click.Choice(get_args(Semantics)),
    help="What a match may bind twice: nodes only, nothing, or anything.  [default: a definition's"
    " own, isomorphism for a .graph pattern, else distinct_edges]",
)

param_option = click.option(
    "--param",
    "params",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_parse_params,
    help="The value of $NAME, read as JSON, or else as text. May be repeated.",
)


window_option = click.option(
    "--window",
    type=Span(),
    multiple=True,
    callback=spans_by_type,
    help="See only the edges that are younger than this, such as 24h or PAID=24h. Repeatable.",
)


class GreedyOptions(click.Command):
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
