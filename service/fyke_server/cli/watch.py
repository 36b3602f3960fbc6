"""`fyke watch`: print a query's rows and changes."""

import os
import sys
from typing import Literal

import click

from fyke_client import Client
from fyke_server.cli import output
from fyke_server.cli.client import with_client
from fyke_server.cli.displays import Csv, JsonLines, Table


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
        filters.append((column, value))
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
@click.option(
    "--output",
    "form",
    type=click.Choice(["table", "jsonl", "csv"]),
    help="How to print.  [default: table on a terminal, else jsonl]",
)
@with_client
def watch(
    client: Client,
    name: str,
    after: int | Literal["now"] | None,
    where: list[tuple[str, str]],
    on: Literal["enter"] | None,
    form: str | None,
) -> None:
    """Print the rows of the query NAME, then its changes as they happen.

    After a lost connection it resumes where it stopped, so no change is missed or repeated. It
    runs until Ctrl-C, or until the query is dropped, replaced or suspended.
    """

    def report(is_live: bool, seq: int) -> None:
        lost = f"Lost the connection at seq {seq}; retrying."
        click.echo(f"Watching {name} at seq {seq}." if is_live else lost, err=True)

    display, query_id = _display(client, name, form)
    with client.subscribe(
        name, after=after, query_id=query_id, where=where, on=on, on_connection=report
    ) as subscription:
        for update in subscription.updates():
            output.check_reader()  # An idle query still has an update every few seconds.
            output.write(display.lines(update.changes).encode())


def _display(
    client: Client, name: str, form: str | None
) -> tuple[JsonLines | Csv | Table, str | None]:
    """Choose a display. If it has a header, also return the `query_id` that its columns are of."""
    on_terminal = sys.stdout.isatty()
    if form == "jsonl" or (form is None and not on_terminal):
        return JsonLines(), None
    query = client.describe(name)
    if form == "csv":
        return Csv(query["columns"]), query["query_id"]
    coloured = on_terminal and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    return Table(query["columns"], coloured=coloured), query["query_id"]
