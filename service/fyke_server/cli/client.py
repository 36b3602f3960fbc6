"""Give a command a client of the server that its options name."""

import atexit
import functools
import gc
from collections.abc import Callable
from typing import Any

import click

from fyke_client import Client, NoAnswerError, RefusedError, ServerError, UnreachableError
from fyke_client.address import DEFAULT_URL, checked_url, query_path
from fyke_server.cli.escapes import visible
from fyke_server.cli.failures import Failure
from fyke_server.cli.tokens import checked_token

__all__ = [
    "DEFAULT_URL",
    "Client",
    "NoAnswerError",
    "RefusedError",
    "ServerError",
    "UnreachableError",
    "query_path",
    "with_client",
]

_OBJECTS_PER_COLLECTION = 100_000


def with_client(command: Callable[..., None]) -> Callable[..., None]:
    """Add `--url` and `--token` to a command, and pass it a `Client` first."""

    @click.option(
        "--url",
        metavar="URL",
        default=DEFAULT_URL,
        envvar="FYKE_URL",
        show_default=True,
        show_envvar=True,
        callback=_checked_url,
        help="The server's address.",
    )
    @click.option(
        "--token",
        envvar="FYKE_TOKEN",
        show_envvar=True,
        callback=checked_token,
        help="The server's token, if it has one.",
    )
    @functools.wraps(command)
    def connected(url: str, token: str | None, **options: Any) -> None:
        # A short command allocates little but modules, in which the collector finds nothing.
        # It would search them as they load, and again at exit.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
        # Someone at a terminal would rather hear of a failure than wait in silence.
        with Client(url, token, retry_seconds=0) as client:
            try:
                command(client, **options)
            except ServerError as error:  # It may quote another user's text.
                raise Failure(visible(str(error), keep_lines=True)) from None

    return connected


def _checked_url(_context: click.Context, _option: click.Parameter, text: str) -> str:
    try:
        return checked_url(text)
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from None
