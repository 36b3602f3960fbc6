"""Tell a file's format, and read its events."""

import json
import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice

from fyke_server.ingest.files import graph
from fyke_server.ingest.files.chunk import Chunk
from fyke_server.ingest.files.coverage import Coverage
from fyke_server.ingest.files.errors import InputError
from fyke_server.ingest.files.json_events import read_json_lines, read_json_values
from fyke_server.ingest.files.reading import REPEATED_PAIR, Reading
from fyke_server.ingest.files.text import PIECE_BYTES, Piece, TextFile, first_record
from fyke_server.ingest.mapping.recipes import recipes_of
from fyke_server.ingest.mapping.schema import Mapping, flag_of

Reader = Callable[[Iterable[Piece]], Iterator[Chunk]]

_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
# More than the bracket, since an edge list's ids may be `{GUID}` or `[::1]`.
_JSON_START = re.compile(r'\{\s*(?:["}]|$)|\[\s*(?:[{\]]|$)')
_NO_MAPPING = Mapping()
_VOTERS = 100  # The first record alone may be a bad one.
_OF_ANY_FILE = {"sort_by_time", "skip_bad_rows"}
# The engine's own schema has these too, but importing it would load numba.
EVENT_FIELDS = {"op", "node", "labels", "src", "dst", "type", "id", "ts", "props", "events"}
EVENT_FIELDS |= {"src_labels", "dst_labels", "generated_id"}
_BODY = "the body"


def read_events(
    file: TextFile,
    piece_bytes: int = PIECE_BYTES,
    mapping: Mapping = _NO_MAPPING,
    say: Callable[[str], None] = lambda _: None,
    origin: str = "",
    coverage: Coverage | None = None,
) -> Iterator[Chunk]:
    """Yield a chunk for about every `piece_bytes` of the file. Raises `InputError`.

    `say` gets remarks, such as each row that was skipped, and with no `coverage` the problems too.
    """
    reading = Reading(file.name, mapping, piece_bytes, say, coverage or Coverage(), origin)
    yield from _read(file, reading)
    if not origin:
        reading.coverage.finish()
    for problem in () if coverage else reading.coverage.problems.current():
        say(problem.message)


def rehearse(file: TextFile, mapping: Mapping) -> None:
    """Raise now if some rows are ambiguous. Other errors wait for their place in the reading."""
    if mapping.parallel or mapping.op not in (None, "insert") or mapping.format == "debezium":
        return
    mapping = mapping.model_copy(update={"skip_bad_rows": True, "sort_by_time": False})
    try:
        for _ in _read(file, Reading(file.name, mapping, is_rehearsal=True)):
            pass
    except InputError as error:
        if error.cause == REPEATED_PAIR:
            raise


def _read(file: TextFile, reading: Reading) -> Iterator[Chunk]:
    mapping = reading.mapping
    if conflict := mapping.conflict():
        raise InputError(file.name, None, conflict)
    pieces = file.pieces(reading.chunk_bytes, mapping.encoding, advice=", or give --encoding")
    if file.suffix != ".parquet":
        head: list[Piece] = []
        record = text = ""
        for piece in pieces:
            head.append(piece)
            text = text[text.rfind("\n") + 1 :] + piece.text  # Earlier lines have held no record.
            record, ended = first_record(text)
            if ended or len(record) >= PIECE_BYTES:  # An array may be one line of any length.
                break
        pieces = chain(head, pieces)
        if reader := reader_for(file.suffix, record, mapping):
            if reader is not graph.read_graph and mapping.given:
                return _with_mapping(file, reader(pieces), reading)
            if flags := ", ".join(map(flag_of, sorted(mapping.given))):
                reading.note(None, f"this is not a table, so it is read without {flags}")
            return iter(()) if reading.is_rehearsal else reader(pieces)

    from fyke_server.ingest.files.table import open_table, read_table  # Polars is slow to load.

    return read_table(*open_table(file, pieces, reading), reading)


def reader_for(suffix: str, record: str, mapping: Mapping) -> Reader | None:
    """None stands for delimited text."""
    if mapping.format == "delimited":
        return None
    if suffix in _JSON_SUFFIXES or _JSON_START.match(record):
        one_a_line = record.startswith("{") and record.endswith("}")
        values = partial(read_json_values, skips=mapping.skip_bad_rows)
        return read_json_lines if one_a_line else values
    if suffix == ".graph" or (graph.START.match(record) and not mapping.columns):
        return graph.read_graph
    return None


def _with_mapping(file: TextFile, chunks: Iterator[Chunk], reading: Reading) -> Iterator[Chunk]:
    """What the mapping makes of the file's JSON. Polars is slow to load, so that waits for need."""
    first, mapping = list(islice(chunks, 1)), reading.mapping
    chunks = chain(first, chunks)
    if are_events := not (first and _holds_records(first[0], mapping)):
        if flags := ", ".join(map(flag_of, sorted(mapping.given - {"format"} - _OF_ANY_FILE))):
            advice = "" if mapping.format else "; --format json reads them as records"
            reading.note(None, f"it holds events already, so it is read without {flags}{advice}")
        if reading.is_rehearsal or not mapping.given & _OF_ANY_FILE:
            return iter(()) if reading.is_rehearsal else chunks
    from fyke_server.ingest.mapping.reading import read_records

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


def read_request(
    body: bytes, mapping: Mapping, most_bytes: int, coverage: Coverage | None
) -> Chunk | None:
    """Its rows are never taken for another's. None if they would take over `most_bytes`."""
    mapping = mapping.model_copy(update={"skip_bad_rows": False})  # A request is all or none.
    origin = f"http@{secrets.token_hex(6)}:"
    lines, text = list[int](), bytearray()
    with TextFile(_BODY, body) as file:
        for chunk in read_events(file, mapping=mapping, origin=origin, coverage=coverage):
            lines += chunk.lines
            text += chunk.json_lines
            if len(text) > most_bytes:
                return None
    return Chunk(_BODY, lines, bytes(text))
