"""Events as JSON: one a line, or in an array, or spread over lines as `jq` prints them."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from fyke_server.ingest.files.chunk import Chunk
from fyke_server.ingest.files.errors import InputError, excerpt
from fyke_server.ingest.files.text import MAX_EVENT_CHARS, Piece, whole_lines

_GAP = re.compile(r"[ \t\n]*+(?=.)")
# Only finds where an event ends. Its text goes on as it is, so numbers need no converting.
_SCANNER = json.JSONDecoder(parse_int=str, parse_float=str)
# For each state between events: what it expects, and where each character leads. `{` is an event.
_GRAMMAR = {
    "outside": ("an event or an array of events", {"{": "outside", "[": "opened"}),
    "opened": ("an event or ']'", {"{": "after event", "]": "outside"}),
    "after event": ("',' or ']'", {",": "after comma", "]": "outside"}),
    "after comma": ("an event", {"{": "after event"}),
}


def read_json_lines(pieces: Iterable[Piece]) -> Iterator[Chunk]:
    for piece in whole_lines(pieces):
        yield Chunk(piece.file, piece.lines, piece.text.encode())


def read_json_values(pieces: Iterable[Piece], *, skips: bool = False) -> Iterator[Chunk]:
    """Put each event on a line of its own, holding no more than a piece and an event at a time.

    If bad records are to be skipped, a broken one is passed on too, where its end can be told.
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
    """Where the event or the mark at `start` ends, and the state after it."""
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
    """It takes the following lines that are indented further, or that close it."""
    following = re.compile(rf"\n(?=[ \t]*+\S)(?!{indent}[ \t}}])").search(text, start)
    return following.start() if following else len(text)
