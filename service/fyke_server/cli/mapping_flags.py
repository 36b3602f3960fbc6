"""The flags with which commands turn rows and records into events."""

import functools
from collections.abc import Callable
from typing import Any, get_args

import click
from pydantic import ValidationError

from fyke_server.ingest.mapping.schema import (
    DateOrder,
    DecimalMark,
    Format,
    Mapping,
    Mappings,
    Operation,
    TimeUnit,
    flag_of,
    read_mapping,
)

_Options = dict[str, dict[str, Any]]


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


class _Item(click.types.StringParamType):
    envvar_list_splitter = ","


def _value(metavar: str, text: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **more}


def _repeated(metavar: str, text: str) -> dict[str, Any]:
    return _value(metavar, text, multiple=True, type=_Item(), callback=_pairs)


def _choice(values: object, text: str) -> dict[str, Any]:
    return {"type": click.Choice(get_args(values)), "help": text}


def _switch(text: str) -> dict[str, Any]:
    return {"is_flag": True, "default": None, "help": text}


_OF_RECORDS: _Options = {
    "--mapping": _value("FILE", "The settings below in TOML, with rules for anything more."),
    "--format": _choice(Format, "What the records are, such as Debezium's changes."),
    "--columns": _value(
        "NAME,...",
        "Name the columns of rows that have no header, such as src,dst,rating,ts.",
        callback=_names,
    ),
    "--map": _repeated(
        "FIELD=COLUMN",
        "The column or JSON field that holds src, dst, node, id, ts, type, labels or op."
        " Repeatable.",
    ),
    "--type": _value("TYPE", "The type of every edge."),
    "--label": _value("LABEL", "A label for every node."),
    "--op": _choice(Operation, "What every row does.  [default: insert]"),
    "--parallel": _switch("Keep each row as an edge of its own, even if it has no time or id."),
    "--prefix": _repeated("FIELD=TEXT", "Put TEXT before each src, dst or node id. Repeatable."),
    "--cast": _repeated(
        "COLUMN=KIND",
        "Read a property as string, int, float, bool, time or a list such as int[], or ignore it.",
    ),
    "--null": _value("TEXT", "A cell that means no value.", multiple=True, type=_Item()),
    "--decimal": _choice(DecimalMark, "The decimal mark, where the numbers do not show it."),
    "--time-unit": _choice(TimeUnit, "The unit of a numeric ts.  [default: ms]"),
    "--date-order": _choice(DateOrder, "Whether 01/02/2025 has the day or the month first."),
    "--time-format": _value("FORMAT", "How ts is spelled, such as %Y%m%d."),
    "--encoding": _value("NAME", "For text that is not UTF-8: cp1252, say."),
    "--delimiter": _value("CHAR", "What parts cells: a character, tab or space."),
}
_OF_FILES: _Options = {
    "--sort-by-time": _switch("Order each file's rows by ts."),
    "--header/--no-header": _switch(
        "Whether the first row names the columns, if that is in doubt."
    ),
    "--comments/--no-comments": _switch(
        "Whether a line that starts with # or % is a comment, if it could be a row."
    ),
    "--quotes/--no-quotes": _switch("Whether double quotes enclose cells, or are plain text."),
    "--id-separator": _value("TEXT", "Put TEXT between the parts of a composite Neo4j id."),
    "--skip-lines": _value("N", "Leave out a table's first N lines.", type=int),
    "--skip-bad-rows": _switch("Report each bad row of a file, and go on without it."),
}

SERVER_OPTIONS = [
    click.Option(
        [flag], envvar="FYKE" + flag[1:].upper().replace("-", "_"), show_envvar=True, **spec
    )
    for flag, spec in _OF_RECORDS.items()
]


def take_mappings(options: dict[str, Any]) -> Mappings:
    """Remove these flags from a command's options, and return what they say."""
    flags = {key: options.pop(key) for key in Mapping.model_fields if key in options}
    try:
        given = {key: value for key, value in flags.items() if value not in (None, (), {})}
        layers = [("*", Mapping.model_validate(given))]
    except ValidationError as error:
        fault = error.errors()[0]
        cause = fault["msg"].removeprefix("Value error, ").replace("Input", repr(fault["input"]))
        raise click.BadParameter(f"{cause}.", param_hint=flag_of(str(fault["loc"][0]))) from None
    if path := options.pop("mapping"):
        layers = read_mapping(path) + layers
    return Mappings(layers)


def with_mappings(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags to a command that reads files, and pass it `mappings` in their place."""

    @functools.wraps(command)
    def mapped(*arguments: Any, **options: Any) -> None:
        mappings = take_mappings(options)
        command(*arguments, mappings=mappings, **options)

    for flag, spec in reversed((_OF_RECORDS | _OF_FILES).items()):
        mapped = click.option(flag, **spec)(mapped)
    return mapped
