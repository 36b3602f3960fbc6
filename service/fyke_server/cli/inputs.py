"""The files of events that `run` and `load` are given."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from fyke.problems import Problems
from fyke_server.cli.progress import Progress
from fyke_server.ingest.files.events import check_ambiguity, read_events
from fyke_server.ingest.files.reading import Chunk
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.schema import Mappings
from fyke_server.ingest.text import PIECE_BYTES, STANDARD_INPUT, TextFile, check_readable


def check_inputs(paths: Sequence[str]) -> None:
    """Fail before any work is done, rather than at the last file."""
    if paths.count(STANDARD_INPUT) > 1:
        raise click.UsageError("Standard input ('-') can be read only once.")
    check_readable(paths)


def read_files(
    paths: Sequence[str],
    mappings: Mappings,
    progress: Progress,
    verb: str,
    problems: Problems,
    piece_bytes: int = PIECE_BYTES,
) -> Iterator[Chunk]:
    """Yield the chunks of each file in turn, and show how far the caller has got.

    The files that can be read twice are all checked for ambiguous rows before the first chunk.
    """
    for path in paths:
        if Path("/dev/stdin" if path == STANDARD_INPUT else path).is_file():
            start = os.lseek(0, 0, os.SEEK_CUR) if path == STANDARD_INPUT else None
            with TextFile(path) as file:
                progress.show(f"Checking {file.name}")
                check_ambiguity(file, mappings.for_file(path))
            if start is not None:
                os.lseek(0, start, os.SEEK_SET)
    for path in paths:
        mapping, coverage = mappings.for_file(path), Coverage(problems)
        with TextFile(path) as file:
            for chunk in read_events(file, piece_bytes, mapping, progress.say, coverage=coverage):
                if not chunk.json_lines.isspace():
                    yield chunk
                fraction = file.fraction_read()
                share = "" if fraction is None else f" ({fraction:.0%})"
                progress.show(f"{verb} {file.name}: line {chunk.lines[-1]:,}{share}")
