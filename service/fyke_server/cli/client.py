"""Give a command a client of the server that its options name."""

import atexit
import functools
import gc
from collections.abc import Callable
from typing import Any

import click

from fyke_client import Client, ServerError
from fyke_client.address import DEFAULT_URL, checked_urls
from fyke_server.cli.failures import Failure
from fyke_server.cli.option_values import checked_token
from fyke_server.cli.output import visible
from fyke_server.names import DEFAULT_GRAPH, GRAPH_RULE, is_graph_name

_OBJECTS_PER_COLLECTION = 100_000


def with_client(command: Callable[..., None]) -> Callable[..., None]:
    """Add `--url`, `--token` and `--graph-name` to a command, and pass it a `Client` first."""

    @click.option(
        "--url",
        metavar="URL",
        default=DEFAULT_URL,
        envvar="FYKE_URL",
        show_envvar=True,
        callback=_checked_urls,
        help="The server's address, or those of a cluster's members with commas between.",
    )
    @click.option(
        "--token",
        envvar="FYKE_TOKEN",
        show_envvar=True,
        callback=checked_token,
        help="The server's token, if it has one.",
    )
    @click.option(
        "--graph-name",
        metavar="NAME",
        default=DEFAULT_GRAPH,
        envvar="FYKE_GRAPH_NAME",
        show_envvar=True,
        callback=_checked_graph,
        help="Which of the server's graphs. Its first event or query makes it.",
    )
    @functools.wraps(command)
    def connected(url: list[str], token: str | None, graph_name: str, **options: Any) -> None:
        # A short command allocates little but modules, in which the collector finds nothing.
        # It would search them as they load, and again at exit.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
        # Someone at a terminal would rather hear of a failure than wait in silence.
        with Client(url, token, graph=graph_name, retry_seconds=0) as client:
            try:
                command(client, **options)
            except ServerError as error:  # It may quote another user's text.
                raise Failure(visible(str(error), keep_lines=True)) from None

    return connected


def _checked_graph(_context: click.Context, _option: click.Parameter, name: str) -> str:
    if not is_graph_name(name):
        raise click.BadParameter(f"a graph's {GRAPH_RULE}, unlike {name!r}.")
    return name


def _checked_urls(_context: click.Context, _option: click.Parameter, text: str) -> list[str]:
    try:
        return checked_urls(text)
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from None
