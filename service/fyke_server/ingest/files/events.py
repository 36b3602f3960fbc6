"""Tell a file's format and read its events. JSON is split here, and tables go to `table`."""

import json
import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice

from fyke_server.ingest.errors import InputError, excerpt
from fyke_server.ingest.files import graph
from fyke_server.ingest.files.reading import REPEATED_PAIR, Chunk, Reading
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.rules import compile_rules
from fyke_server.ingest.mapping.schema import Mapping, flag_of
from fyke_server.ingest.text import (
    MAX_EVENT_CHARS,
    PIECE_BYTES,
    Piece,
    TextFile,
    first_record,
    whole_lines,
)

Reader = Callable[[Iterable[Piece]], Iterator[Chunk]]

_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
# A bracket alone does not show JSON, since an edge list's ids may be `{GUID}` or `[::1]`.
_JSON_START = re.compile(r'\{\s*(?:["}]|$)|\[\s*(?:[{\]]|$)')
_NO_MAPPING = Mapping()
_VOTERS = 100  # This many records decide whether JSON holds events, as the first may be bad.
_OF_ANY_FILE = {"sort_by_time", "skip_bad_rows"}
# The engine's own schema has these too, but importing it would load numba.
EVENT_FIELDS = {"op", "node", "labels", "src", "dst", "type", "id", "ts", "props", "events"}
EVENT_FIELDS |= {"src_labels", "dst_labels", "generated_id"}
_BODY = "the body"

_GAP = re.compile(r"[ \t\n]*+(?=.)")
# This only finds where an event ends. The text is passed on unchanged, so no number is converted.
_SCANNER = json.JSONDecoder(parse_int=str, parse_float=str)
# For each state between events: what it expects, and where each character leads. `{` is an event.
_GRAMMAR = {
    "outside": ("an event or an array of events", {"{": "outside", "[": "opened"}),
    "opened": ("an event or ']'", {"{": "after event", "]": "outside"}),
    "after event": ("',' or ']'", {",": "after comma", "]": "outside"}),
    "after comma": ("an event", {"{": "after event"}),
}


def read_events(
    file: TextFile,
    piece_bytes: int = PIECE_BYTES,
    mapping: Mapping = _NO_MAPPING,
    say: Callable[[str], None] = lambda _: None,
    origin: str = "",
    coverage: Coverage | None = None,
) -> Iterator[Chunk]:
    """Yield a chunk for about every `piece_bytes` of the file. Raises `InputError`.

    `say` gets remarks, such as on each skipped row. Without a `coverage`, it also gets the
    problems.
    """
    reading = Reading(file.name, mapping, piece_bytes, say, coverage or Coverage(), origin)
    yield from _read(file, reading)
    if not origin:
        reading.coverage.finish()
    for problem in () if coverage else reading.coverage.problems.current():
        say(problem.message)


def check_ambiguity(file: TextFile, mapping: Mapping) -> None:
    """Raise if rows repeat a pair of ends ambiguously. Other errors wait for the real reading."""
    if mapping.parallel or mapping.op not in (None, "insert") or mapping.format == "debezium":
        return
    mapping = mapping.model_copy(update={"skip_bad_rows": True, "sort_by_time": False})
    try:
        for _ in _read(file, Reading(file.name, mapping, is_dry_run=True)):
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
            return iter(()) if reading.is_dry_run else reader(pieces)

    from fyke_server.ingest.files.table import open_table, read_table  # Polars is slow to load.

    return read_table(*open_table(file, pieces, reading), reading)


def reader_for(suffix: str, record: str, mapping: Mapping) -> Reader | None:
    """Choose a reader by a file's suffix and first record. None means delimited text."""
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
    """Apply the mapping to a JSON file, unless the file already holds events."""
    first, mapping = list(islice(chunks, 1)), reading.mapping
    chunks = chain(first, chunks)
    if are_events := not (first and _holds_records(first[0], mapping)):
        if flags := ", ".join(map(flag_of, sorted(mapping.given - {"format"} - _OF_ANY_FILE))):
            advice = "" if mapping.format else "; --format json reads them as records"
            reading.note(None, f"it holds events already, so it is read without {flags}{advice}")
        if reading.is_dry_run or not mapping.given & _OF_ANY_FILE:
            return iter(()) if reading.is_dry_run else chunks
    from fyke_server.ingest.files.chunking import read_records

    file.gather()
    return read_records(chunks, reading, are_events=are_events)


def _holds_records(first: Chunk, mapping: Mapping) -> bool:
    """Whether JSON needs mapping. One command may be given files of records and files of events."""
    if mapping.format or not mapping.given - _OF_ANY_FILE:
        return mapping.format not in (None, "events")
    rules = compile_rules(mapping) if mapping.rules or mapping.map else []
    named = {
        name.partition(".")[0] for rule in rules for name in rule.role_fields("node", "src", "dst")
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
    """Map a request's body, with ids of its own. Return None if the events exceed `most_bytes`."""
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


def read_json_lines(pieces: Iterable[Piece]) -> Iterator[Chunk]:
    for piece in whole_lines(pieces):
        yield Chunk(piece.file, piece.lines, piece.text.encode())


def read_json_values(pieces: Iterable[Piece], *, skips: bool = False) -> Iterator[Chunk]:
    """Read JSON arrays or indented objects, holding at most a piece and an event at a time.

    With `skips`, a broken record whose end can be found is passed on, to be skipped later.
    """
    state, file, line, text = "outside", "", 1, ""
    for piece in chain(pieces, [None]):
        file, text = (piece.file, text + piece.text) if piece else (file, text)
        lines, events, end = list[int](), list[str](), 0
        while gap := _GAP.match(text, end):
            start, first = gap.end(), line + gap[0].count("\n")
            may_grow = piece is not None and len(text) - start <= MAX_EVENT_CHARS
            try:
                (stop, after), is_broken = _step(text, start, state, skips), False
            except json.JSONDecodeError as error:
                # No token spans lines, so more text cannot mend a line that has ended.
                if may_grow and text.find("\n", error.pos) < 0:
                    break
                if not skips or not (state == "outside" or "\n" in gap[0]):
                    place, cause = text.count("\n", start, error.pos), error.msg
                    raise InputError(file, first + place, cause) from None
                stop = _end_of_broken(text, start, gap[0].rpartition("\n")[2])
                after, is_broken = state if state == "outside" else "opened", True
            if may_grow and stop == len(text) and (is_broken or text[start] != "{"):
                break
            if stop > start + 1 or text[start] not in "[,]":
                lines.append(first)
                events.append(text[start:stop].replace("\n", " ") + "\n")
            state, line, end = after, first + text.count("\n", start, stop), stop
        kept = end if gap else max(end, text.rfind("\n"))  # Blank lines need not be held.
        line, text = line + text.count("\n", end, kept), text[kept:]
        if lines:
            yield Chunk(file, lines, "".join(events).encode())
    if state != "outside":
        raise InputError(file, line, "the file ends inside an array")


def _step(text: str, start: int, state: str, takes_any: bool) -> tuple[int, str]:
    """Return where the event or punctuation at `start` ends, and the grammar's next state."""
    expected, moves = _GRAMMAR[state]
    mark = "{" if takes_any and state != "outside" and text[start] not in ",]" else text[start]
    if mark not in moves:
        found = excerpt(text[start : start + 100].partition("\n")[0])
        raise json.JSONDecodeError(f"expected {expected}, not {found}", text, start)
    try:
        return _SCANNER.raw_decode(text, start)[1] if mark == "{" else start + 1, moves[mark]
    except json.JSONDecodeError as error:
        error.msg = f"invalid JSON: {error.msg.removesuffix(' at')}"
        raise
    except RecursionError:
        raise json.JSONDecodeError("the event is nested too deeply", text, start) from None


def _end_of_broken(text: str, start: int, indent: str) -> int:
    """A broken record runs on through the lines that are indented further, or that close it."""
    following = re.compile(rf"\n(?=[ \t]*+\S)(?!{indent}[ \t}}])").search(text, start)
    return following.start() if following else len(text)
