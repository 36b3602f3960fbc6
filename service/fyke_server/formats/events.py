"""Tell a file's format, and read its events."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain

from fyke_server.formats import graph
from fyke_server.formats.chunk import Chunk
from fyke_server.formats.coverage import Coverage
from fyke_server.formats.errors import InputError
from fyke_server.formats.json_events import read_json_lines, read_json_values
from fyke_server.formats.json_files import with_mapping
from fyke_server.formats.mapping import Mapping, flag_of
from fyke_server.formats.reading import REPEATED_PAIR, Reading
from fyke_server.formats.text import PIECE_BYTES, Piece, TextFile, first_record

Reader = Callable[[Iterable[Piece]], Iterator[Chunk]]

_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
# More than the bracket, since an edge list's ids may be `{GUID}` or `[::1]`.
_JSON_START = re.compile(r'\{\s*(?:["}]|$)|\[\s*(?:[{\]]|$)')
_NO_MAPPING = Mapping()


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
                return with_mapping(file, reader(pieces), reading)
            if flags := ", ".join(map(flag_of, sorted(mapping.given))):
                reading.note(None, f"this is not a table, so it is read without {flags}")
            return iter(()) if reading.is_rehearsal else reader(pieces)

    from fyke_server.formats.table import open_table, read_table  # Polars is slow to load.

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
