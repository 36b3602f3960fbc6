"""The options that describe a query, and the reading of the queries of `fyke run`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

import click
import msgspec

from fyke.definition import Semantics
from fyke.errors import QueryError
from fyke_server.cli.failures import QueryFailure
from fyke_server.cli.option_values import Span, spans_by_type
from fyke_server.definition import Definition
from fyke_server.ingest.files.queries import QuerySource, read_query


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


def read_queries(
    queries: Sequence[str],
    semantics: str | None,
    params: dict[str, Any],
    window: dict[str, str],
    index: str | None,
) -> dict[str, QuerySource]:
    """Read and check the queries. Each is named after its file, or else its position: `q1`."""
    from fyke.language import plan_query  # Other commands need not wait for the parser.

    named: dict[str, QuerySource] = {}
    for place, query in enumerate(queries, 1):
        source = read_query(query, semantics, params, window, index=index)
        name = source.stem or f"q{place}"
        while name in named:
            name += f"-{place}"
        named[name] = source
    check_queries(named, plan_query)
    return named


def check_queries(named: Mapping[str, QuerySource], check: Callable[[Definition], object]) -> None:
    """Refuse a bad query now, not after a large graph has loaded."""
    for name, source in named.items():
        try:
            check(source.definition)
        except QueryError as error:
            raise QueryFailure(f"{source.file or f'query {name}'}: {error}") from None
