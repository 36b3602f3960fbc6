"""`fyke watch`: print a query's rows and changes."""

import time
from collections.abc import Iterator

import click
import httpx

from fyke_server.cli import output
from fyke_server.cli.client import (
    Client,
    NoAnswerError,
    RefusedError,
    UnreachableError,
    with_client,
)
from fyke_server.cli.subscription import Changes, Snapshot, Subscription

# Quick after a blip, and light on a server that stays down.
_FIRST_RETRY_SECONDS = 0.1
_LAST_RETRY_SECONDS = 2.0


def _checked_after(_context: click.Context, _option: click.Parameter, text: str | None) -> object:
    if text is None or text == "now":
        return text
    if not text.isdecimal():
        raise click.BadParameter(f"expected a seq or 'now', not {text!r}.")
    return int(text)


def _parse_where(
    _context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]
) -> list[tuple[str, str]]:
    filters = []
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not (column and equals):
            raise click.BadParameter(f"expected COLUMN=VALUE, not {pair!r}.")
        filters.append((f"where.{column}", value))
    return filters


@click.command()
@click.argument("name")
@click.option(
    "--after",
    metavar="SEQ|now",
    callback=_checked_after,
    help="Skip the current rows, and print only the changes after this step.",
)
@click.option(
    "--where",
    metavar="COLUMN=VALUE",
    multiple=True,
    callback=_parse_where,
    help="Print only the rows that have this value. Repeatable: all must hold.",
)
@click.option(
    "--on",
    type=click.Choice(["enter"]),
    help="Print a change only when its key goes from no rows to some.",
)
@with_client
def watch(
    client: Client, name: str, after: int | str | None, where: list[tuple[str, str]], on: str | None
) -> None:
    """Print the rows of the query NAME, then its changes as they happen, as JSON Lines.

    After a lost connection it resumes where it stopped, so no change is missed or repeated. It
    runs until Ctrl-C, or until the query is dropped, replaced or suspended.
    """
    filters = [*where, ("on", on)] if on else where
    for update in _resuming(Subscription(client, name, after, filters), name):
        if isinstance(update, Snapshot):
            mark = {"type": "snapshot", "seq": update.through, "diff": 1}
            output.write_json_lines(mark | {"row": row} for row in update.rows)
        else:
            output.write_json_lines({"type": "change"} | change for change in update.changes)


def _resuming(subscription: Subscription, name: str) -> Iterator[Snapshot | Changes]:
    """Yield updates for ever. A server that was never reached is an error, as with a wrong URL."""
    was_live = is_live = False
    pause = _FIRST_RETRY_SECONDS
    while True:
        try:
            with subscription.connected() as updates:
                for update in updates:
                    if not is_live:
                        click.echo(f"Watching {name} at seq {update.through}.", err=True)
                        was_live = is_live = True
                        pause = _FIRST_RETRY_SECONDS
                    yield update
        except (NoAnswerError, UnreachableError, RefusedError) as error:
            # A server that is starting, or a proxy in front of one, answers with a 5xx status.
            final = isinstance(error, RefusedError) and httpx.codes.is_client_error(error.status)
            if final or not was_live:
                raise
            if is_live:
                click.echo(f"Lost the connection at seq {subscription.after}; retrying.", err=True)
                is_live = False
            time.sleep(pause)
            pause = min(2 * pause, _LAST_RETRY_SECONDS)
