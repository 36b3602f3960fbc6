"""The flags with which `run` and `load` turn tables into events."""

import functools
from collections.abc import Callable
from typing import Any, get_args

import click
from pydantic import ValidationError

from fyke_server.formats.mapping import (
    DateOrder,
    DecimalMark,
    Mapping,
    Mappings,
    Operation,
    TimeUnit,
    flag_of,
)


def _pairs(_context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> object:
    pairs: dict[str, str] = {}
    for pair in given:
        # A column's name may hold '=', and it comes first only in --cast.
        key, equals, value = pair.rpartition("=") if option.name == "cast" else pair.partition("=")
        if not (key and equals):
            raise click.BadParameter(f"expected {option.metavar}, not {pair!r}.")
        if pairs.setdefault(key, value) != value:
            raise click.BadParameter(f"{key} is given twice; files that differ need --mapping.")
    return pairs


def _names(_context: click.Context, _option: click.Parameter, text: str | None) -> object:
    return None if text is None else [name.strip() for name in text.split(",")]


def _repeated(flag: str, metavar: str, text: str) -> Callable[[Any], Any]:
    return click.option(flag, metavar=metavar, multiple=True, callback=_pairs, help=text)


def _choice(flag: str, values: object, text: str) -> Callable[[Any], Any]:
    return click.option(flag, type=click.Choice(get_args(values)), help=text)


def _switch(flag: str, text: str) -> Callable[[Any], Any]:
    return click.option(flag, is_flag=True, default=None, help=text)


_OPTIONS = [
    click.option(
        "--columns",
        metavar="NAME,...",
        callback=_names,
        help="Name the columns of a file that has no header, such as src,dst,rating,ts.",
    ),
    _repeated(
        "--map",
        "FIELD=COLUMN",
        "The column that holds src, dst, node, id, ts, type, labels or op. Repeatable.",
    ),
    click.option("--type", metavar="TYPE", help="The type of every edge."),
    click.option("--label", metavar="LABEL", help="A label for every node."),
    _choice("--op", Operation, "What every row does.  [default: insert]"),
    _switch("--parallel", "Give each row an id from its place, so that repeats stay separate."),
    _repeated("--prefix", "FIELD=TEXT", "Put TEXT before each src, dst or node id. Repeatable."),
    _repeated(
        "--cast",
        "COLUMN=KIND",
        "Read a property as string, int, float, bool or a list such as int[], or ignore it.",
    ),
    click.option("--null", metavar="TEXT", multiple=True, help="A cell that means no value."),
    _choice("--decimal", DecimalMark, "The decimal mark, where the numbers do not show it."),
    _choice("--time-unit", TimeUnit, "The unit of a numeric ts.  [default: ms]"),
    _choice("--date-order", DateOrder, "Whether 01/02/2025 has the day or the month first."),
    click.option("--time-format", metavar="FORMAT", help="How ts is spelled, such as %Y%m%d."),
    _switch("--sort-by-time", "Order each table's rows by ts."),
    click.option("--encoding", metavar="NAME", help="For text that is not Unicode: cp1252, say."),
    click.option(
        "--delimiter", metavar="CHAR", help="What parts cells: a character, tab or space."
    ),
    _switch(
        "--header/--no-header", "Whether the first row names the columns, if that is in doubt."
    ),
    click.option("--skip-lines", metavar="N", type=int, help="Leave out a table's first N lines."),
    _switch("--skip-bad-rows", "Report each bad row of a table, and go on without it."),
    click.option(
        "--mapping",
        "mapping_file",
        metavar="FILE",
        help="These settings in TOML, where each file can have its own.",
    ),
]


def with_mappings(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags to a command, and pass it `mappings` in their place."""

    @functools.wraps(command)
    def mapped(*arguments: Any, mapping_file: str | None, **options: Any) -> None:
        flags = {key: options.pop(key) for key in Mapping.model_fields}
        try:
            given = {key: value for key, value in flags.items() if value not in (None, (), {})}
            layers = [("*", Mapping.model_validate(given))]
        except ValidationError as error:
            fault = error.errors()[0]
            cause = (
                fault["msg"].removeprefix("Value error, ").replace("Input", repr(fault["input"]))
            )
            raise click.BadParameter(
                f"{cause}.", param_hint=flag_of(str(fault["loc"][0]))
            ) from None
        if mapping_file:
            from fyke_server.formats.mapping_file import read_mapping  # It loads the server's own.

            layers = read_mapping(mapping_file) + layers
        command(*arguments, mappings=Mappings(layers), **options)

    return functools.reduce(lambda inner, option: option(inner), reversed(_OPTIONS), mapped)
