"""A file of JSON holds events, or records that a mapping turns into events. Tell which."""

import json
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.mapped.recipes import recipes_of
from fyke_server.formats.mapping import Mapping, flag_of
from fyke_server.formats.repeats import Repeats
from fyke_server.formats.text import TextFile

_BLOCK_BYTES = 2 << 20  # Mapping a block costs some milliseconds whatever its size.
_OF_ANY_FILE = {"sort_by_time", "skip_bad_rows"}
EVENT_FIELDS = {"op", "node", "labels", "src", "dst", "type", "id", "ts", "props", "events"}
EVENT_FIELDS |= {"src_labels", "dst_labels"}


def with_mapping(
    file: TextFile,
    chunks: Iterator[Chunk],
    mapping: Mapping,
    say: Callable[[str], None],
    chunk_bytes: int,
    origin: str,
    repeats: Repeats,
) -> Iterator[Chunk]:
    """What the mapping makes of the file's JSON. Polars is slow to load, so that waits for need."""
    first = list(islice(chunks, 1))
    chunks = chain(first, chunks)
    if first and _holds_records(first[0], mapping):
        from fyke_server.formats.mapped.reading import read_records

        blocks = _in_blocks(chunks, file.is_waiting)
        return read_records(file.name, blocks, mapping, say, chunk_bytes, origin, repeats)
    if flags := ", ".join(map(flag_of, sorted(mapping.given - {"format"} - _OF_ANY_FILE))):
        advice = "" if mapping.format else "; --format json reads them as records"
        say(f"{file.name}: it holds events already, so it is read without {flags}{advice}")
    if mapping.given & _OF_ANY_FILE:
        from fyke_server.formats.sifting import sifted

        return sifted(file.name, chunks, mapping, chunk_bytes, say)
    return chunks


def _holds_records(first: Chunk, mapping: Mapping) -> bool:
    """One command may have files of both kinds, so JSON that looks like events is taken as that."""
    if mapping.format or not mapping.given - _OF_ANY_FILE:
        return mapping.format not in (None, "events")
    try:
        keys = set(json.loads(first.json_lines.lstrip().partition(b"\n")[0]))
    except (ValueError, TypeError, RecursionError):
        return True
    rules = recipes_of(mapping) if mapping.rules or mapping.map else []
    named = {
        name.partition(".")[0] for own in rules for name in own.role_fields("node", "src", "dst")
    }
    return not keys <= EVENT_FIELDS or bool(named and named <= keys)


def _in_blocks(chunks: Iterable[Chunk], pause: Callable[[], bool]) -> Iterator[Chunk]:
    """Join chunks into blocks, but hold none back during a `pause` in the input."""
    held: list[Chunk] = []
    for chunk in chunks:
        held.append(chunk)
        if sum(len(own.json_lines) for own in held) >= _BLOCK_BYTES or pause():
            yield Chunk.joined(held)
            held = []
    if held:
        yield Chunk.joined(held)
