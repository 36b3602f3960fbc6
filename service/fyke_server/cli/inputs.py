"""The files of events that `run` and `load` are given."""

from collections.abc import Iterable, Iterator, Sequence

import click

from fyke_server.cli.progress import Progress
from fyke_server.formats import Chunk, TextFile, check_readable, read_events
from fyke_server.formats.mapping import Mappings
from fyke_server.formats.text import PIECE_BYTES, STANDARD_INPUT


def check_inputs(paths: Sequence[str]) -> None:
    """Fail before any work is done, rather than at the last file."""
    if paths.count(STANDARD_INPUT) > 1:
        raise click.UsageError("Standard input ('-') can be read only once.")
    check_readable(paths)


def read_files(
    paths: Iterable[str],
    mappings: Mappings,
    progress: Progress,
    verb: str,
    piece_bytes: int = PIECE_BYTES,
) -> Iterator[Chunk]:
    """Yield the chunks of each file in turn, and show how far the caller has got."""
    for path in paths:
        with TextFile(path) as file:
            for chunk in read_events(file, piece_bytes, mappings.for_file(path), progress.say):
                if not chunk.json_lines.isspace():
                    yield chunk
                fraction = file.fraction_read()
                share = "" if fraction is None else f" ({fraction:.0%})"
                progress.show(f"{verb} {file.name}: line {chunk.lines[-1]:,}{share}")
