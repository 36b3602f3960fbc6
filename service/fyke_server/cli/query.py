"""`fyke query`: manage a server's queries."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from fyke_client import Client, RefusedError
from fyke_server.cli.client import with_client
from fyke_server.cli.failures import Failure, QueryFailure
from fyke_server.cli.output import visible, visible_json
from fyke_server.cli.problems import print_listed_problems
from fyke_server.cli.progress import Progress
from fyke_server.cli.query_options import param_option, semantics_option, window_option
from fyke_server.errors import Code
from fyke_server.ingest.files.queries import read_query
from fyke_server.names import NAME_PATTERN


@click.group()
def query() -> None:
    """Add, list, show, explain, amend and drop a server's queries."""


@query.command(short_help="Register a query.")
@click.argument("name")
@click.argument("text_or_file", metavar="QUERY")
@semantics_option
@param_option
@window_option
@click.option(
    "--key",
    metavar="COLUMN",
    multiple=True,
    help="A column that identifies an alert. Repeatable.  [default: the grouping columns of an"
    " aggregation, else all]",
)
@click.option(
    "--sink",
    "sinks",
    metavar="NAME",
    multiple=True,
    help="A sink of the server's that gets its changes. Repeatable.",
)
@click.option("--replace", is_flag=True, help="Replace another query of this name.")
@with_client
def add(
    client: Client,
    name: str,
    text_or_file: str,
    semantics: str | None,
    params: dict[str, Any],
    window: dict[str, str],
    key: tuple[str, ...],
    sinks: tuple[str, ...],
    replace: bool,
) -> None:
    """Register QUERY as NAME, and return once it is live.

    QUERY is query text, or a file: text, a JSON definition or a .graph pattern. '-' is standard
    input.

    \b
      fyke query add mutual 'MATCH (a)-->(b)-->(a)'
      fyke query add rings rings.cypher --param large=9000
    """
    source = read_query(text_or_file, semantics, params, window, key)
    definition = source.definition.model_dump()
    if sinks:
        definition["sinks"] = sinks
    try:
        with _pointing_into(source.file), Progress() as progress:
            progress.show(f"Registering {name}")
            report = client.register(name, replace=replace, **definition)
    except RefusedError as error:
        if error.code == Code.QUERY_CONFLICT:
            raise Failure(f"{name!r} has another definition; --replace replaces it") from None
        raise
    _print_warnings(report)
    click.echo(f"The query {name} is live.")


@query.command("set", short_help="Give a query's parameters new values.")
@click.argument("name")
@param_option
@with_client
def set_(client: Client, name: str, params: dict[str, Any]) -> None:
    """Give some parameters of the query NAME new values, as one step.

    Subscribers get only the rows that come or go.

    \b
      fyke query set large --param min=5000
    """
    if not params:
        raise click.UsageError("Give at least one --param NAME=VALUE.")
    with _pointing_into(None), Progress() as progress:
        progress.show(f"Rebuilding {name}")
        report = client.set_params(name, params)
    _print_warnings(report)
    click.echo(f"The query {name} has its new parameters at seq {report['seq']}.")


@contextmanager
def _pointing_into(file: str | None) -> Iterator[None]:
    """Report a refusal that points at a line as a fault in the query, which may be a file's."""
    try:
        yield
    except RefusedError as error:
        if "line" in error.problem:
            raise QueryFailure(f"{file}: {error}" if file else str(error)) from None
        raise


def _print_warnings(report: dict[str, Any]) -> None:
    for warning in report["warnings"]:
        click.echo(f"Warning: {visible(warning)}", err=True)
    print_listed_problems(report.get("problems", []))


@query.command("list")
@with_client
def list_(client: Client) -> None:
    """Print each query's name, status and text, and any problems."""
    queries = client.queries()
    if not queries:
        click.echo("There are no queries. `fyke query add` registers one.", err=True)
    width = max((len(entry["name"]) for entry in queries), default=0)
    for entry in queries:
        text = visible(" ".join(entry["definition"]["query"].split()))
        click.echo(f"{entry['name']:<{width}}  {entry['status']:<9}  {text}")
    print_listed_problems(problem for entry in queries for problem in entry.get("problems", []))


@query.command()
@click.argument("name")
@with_client
def show(client: Client, name: str) -> None:
    """Print a query's definition, status, counts and problems as JSON."""
    click.echo(visible_json(json.dumps(client.describe(name), indent=2, ensure_ascii=False)))


@query.command(short_help="Print a query's plan, and what each stage costs.")
@click.argument("name_or_query", metavar="NAME|QUERY")
@semantics_option
@param_option
@window_option
@click.option("--json", "as_json", is_flag=True, help="Print all of the server's answer.")
@with_client
def explain(
    client: Client,
    name_or_query: str,
    semantics: str | None,
    params: dict[str, Any],
    window: dict[str, str],
    as_json: bool,
) -> None:
    """Print the plan of the standing query NAME, with each stage's rows, memory and time.

    Given query text or a file, print the plan that it would have. A file needs a slash in its
    path, or it is taken for a name.

    \b
      fyke query explain rings
      fyke query explain ./rings.cypher --param large=9000
      fyke query explain 'MATCH (a)-->(b) RETURN b, count(*)'
    """
    if re.fullmatch(NAME_PATTERN, name_or_query):
        if semantics or params or window:
            raise click.UsageError("A standing query has its own semantics, parameters and window.")
        plan = client.explain(name_or_query)
    else:
        source = read_query(name_or_query, semantics, params, window)
        with _pointing_into(source.file):
            plan = client.explain(source.definition.model_dump())
    if as_json:
        click.echo(visible_json(json.dumps(plan, indent=2, ensure_ascii=False)))
    else:
        click.echo(visible(plan["tree"], keep_lines=True))


@query.command()
@click.argument("name")
@with_client
def drop(client: Client, name: str) -> None:
    """Drop a query, and end its subscriptions."""
    client.drop(name)
    click.echo(f"Dropped the query {name}.")
