"""`fyke inspect`: look at a file or a topic before loading it."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import tomli_w

from fyke_server.cli.mapping_flags import with_mappings
from fyke_server.cli.output import visible
from fyke_server.cli.serve_flags import BROKER
from fyke_server.cli.topics import take_broker
from fyke_server.config.settings import Settings
from fyke_server.ingest.mapping.schema import BLANKS, Mapping, Mappings, flag_of
from fyke_server.ingest.records import Records

_SHOWN_CHARS = 500
_SHOWN_REMARKS = 5
_BLANK_NAMES = {"\t": "tab", BLANKS: "space"}


@click.command(params=[*BROKER])
@click.argument("source", metavar="FILE|TOPIC")
@click.option(
    "--records",
    "count",
    type=click.IntRange(1, 1000),
    default=3,
    metavar="N",
    help="How many records to show.",
)
@click.option(
    "--output",
    "form",
    type=click.Choice(["report", "mapping"]),
    default="report",
    help="With `mapping`, print only the TOML, to be saved and edited.",
)
@with_mappings
def inspect(source: str, count: int, form: str, mappings: Mappings, **options: Any) -> None:
    """Show the first records of a file or a topic, a mapping for them, and the events it makes.

    If no mapping is sure, it lists the candidates and fails. Given --map or --mapping, it shows
    what that makes. Nothing is changed.

    \b
      fyke inspect transfers.csv
      fyke inspect transfers.csv --output mapping > transfers.toml
      fyke inspect payments --kafka 127.0.0.1:9092
    """
    from fyke_server.ingest.inspect import subjects  # Polars is slow to load.
    from fyke_server.ingest.inspect.proposals import UnsureError

    settings = take_broker(options)
    if settings.kafka and source != "-" and not Path(source).is_file():
        mapping = mappings.for_topics() or Mapping()
        subject = subjects.of_records(source, _first_records(source, settings), mapping)
    else:
        mapping = mappings.for_file(source)
        subject = subjects.of_file(source, mapping)
    if form == "report":
        shown = subject.sample.shown[: count + subject.sample.has_header]
        _section("The first records", _cut(shown) or ["(none)"])

    remarks: list[str] = []
    if is_guess := not (mapping.rules or mapping.map.keys() & {"src", "dst", "node"}):
        try:
            (keys, remarks, _), trial = subject.checked_proposal(mapping)
        except UnsureError as error:
            given = [Mapping(**candidate).overlaid(mapping) for candidate in error.candidates]
            raise click.ClickException(_unsure_message(source, str(error), given)) from None
        mapping = Mapping(**keys).overlaid(mapping)
    else:
        mapping = Mapping(encoding=subject.encoding).overlaid(mapping)
        trial = subject.try_mapping(mapping.model_copy(update={"skip_bad_rows": True}))
    keys = _keys(mapping)
    toml = "".join(map("# {}\n".format, map(visible, remarks))) + tomli_w.dumps(
        {"version": 1} | keys
    )
    if form == "mapping":
        click.echo(toml, nl=False)
        return

    _section(
        "A proposed mapping" if is_guess and keys else "The mapping",
        toml.splitlines() if keys else ["(none is needed)"],
    )
    if keys and not (mapping.rules or mapping.transaction_topic):
        _section("The same as flags", [shlex.join(_flags(keys))])
    _section("The events that they become", _cut(trial.events[:count]) or ["(none)"])
    _section("Remarks", _cut([*trial.remarks[:_SHOWN_REMARKS], *filter(None, [trial.refusal])]))


def _first_records(topic: str, settings: Settings) -> list[Records]:
    from fyke_server.connectors.sources import replay  # Kafka's client is slow to import.
    from fyke_server.ingest.inspect.samples import SAMPLE_RECORDS

    blocks: list[Records] = []
    with replay.open_range(replace(settings, topics=(topic,))) as span:
        while span.unread() and (room := SAMPLE_RECORDS - sum(map(len, blocks))) > 0:
            blocks += [records.part(0, room) for _, records in span.fetch(set())]
    return blocks


def _unsure_message(source: str, cause: str, candidates: Sequence[Mapping]) -> str:
    flags = [shlex.join(_flags(_keys(mapping))) for mapping in candidates if not mapping.rules]
    lines = [f"{source}: {cause.rstrip('.')}."]
    if any(flags):
        lines += ["Inspect it again with one of these, changed as you need:"]
        lines += [f"  {line}" for line in flags]
    if not any("--map" in line for line in flags):
        lines += ["--map src=NAME --map dst=NAME names an edge's ends, and --map node=NAME a node."]
    return "\n".join(map(visible, lines))


def _keys(mapping: Mapping) -> dict[str, Any]:
    keys = mapping.model_dump(exclude_defaults=True)
    if mapping.delimiter in _BLANK_NAMES:  # A tab could not be copied from the screen.
        keys["delimiter"] = _BLANK_NAMES[mapping.delimiter]
    return keys


def _cut(lines: Sequence[str]) -> list[str]:
    return [line if len(line) <= _SHOWN_CHARS else line[:_SHOWN_CHARS] + "..." for line in lines]


def _section(title: str, lines: Sequence[str]) -> None:
    if lines:
        click.secho(f"{title}:", bold=True)
        click.echo("\n".join(f"  {visible(line.expandtabs())}".rstrip() for line in lines))


def _flags(keys: dict[str, Any]) -> Iterator[str]:
    for key, value in keys.items():
        if isinstance(value, bool):
            yield flag_of(key if value else f"no_{key}")
            continue
        if isinstance(value, dict):
            texts = [f"{name}={item}" for name, item in value.items()]
        elif isinstance(value, list):
            texts = [",".join(value)] if key == "columns" else value
        else:
            texts = [str(value)]
        for text in texts:
            yield from (flag_of(key), text)
