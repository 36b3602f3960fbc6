"""A file of JSON holds events, or records that a mapping turns into events. Tell which."""

import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.mapped.recipes import recipes_of
from fyke_server.formats.mapping import Mapping, flag_of
from fyke_server.formats.reading import Reading
from fyke_server.formats.text import TextFile

_VOTERS = 100  # The first record alone may be a bad one.
_OF_ANY_FILE = {"sort_by_time", "skip_bad_rows"}
# The engine's own schema has these too, but importing it would load numba.
EVENT_FIELDS = {"op", "node", "labels", "src", "dst", "type", "id", "ts", "props", "events"}
EVENT_FIELDS |= {"src_labels", "dst_labels", "generated_id"}


def with_mapping(file: TextFile, chunks: Iterator[Chunk], reading: Reading) -> Iterator[Chunk]:
    """What the mapping makes of the file's JSON. Polars is slow to load, so that waits for need."""
    first, mapping = list(islice(chunks, 1)), reading.mapping
    chunks = chain(first, chunks)
    if are_events := not (first and _holds_records(first[0], mapping)):
        if flags := ", ".join(map(flag_of, sorted(mapping.given - {"format"} - _OF_ANY_FILE))):
            advice = "" if mapping.format else "; --format json reads them as records"
            reading.note(None, f"it holds events already, so it is read without {flags}{advice}")
        if reading.is_rehearsal or not mapping.given & _OF_ANY_FILE:
            return iter(()) if reading.is_rehearsal else chunks
    from fyke_server.formats.mapped.reading import read_records

    file.gather()
    return read_records(chunks, reading, are_events=are_events)


def _holds_records(first: Chunk, mapping: Mapping) -> bool:
    """One command may have files of both kinds, so JSON that looks like events is taken as that."""
    if mapping.format or not mapping.given - _OF_ANY_FILE:
        return mapping.format not in (None, "events")
    rules = recipes_of(mapping) if mapping.rules or mapping.map else []
    named = {
        name.partition(".")[0] for own in rules for name in own.role_fields("node", "src", "dst")
    }
    votes = []
    for line in first.json_lines.split(b"\n", _VOTERS)[:_VOTERS]:
        with suppress(ValueError, AttributeError, RecursionError):
            keys = json.loads(line).keys()
            votes.append(not keys <= EVENT_FIELDS or bool(named and named <= keys))
    return 2 * sum(votes) >= len(votes)
