"""Events as JSON: one a line, or in an array, or spread over lines as `jq` prints them."""

import json
import re
from collections.abc import Iterable, Iterator

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.errors import InputError, excerpt
from fyke_server.formats.text import MAX_EVENT_CHARS, Piece, whole_lines

_SPACE = re.compile(r"[ \t\n]*")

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


def read_json_values(pieces: Iterable[Piece]) -> Iterator[Chunk]:
    """Put each event on a line of its own, holding no more than a piece and an event at a time."""
    splitter = _Splitter()
    for piece in pieces:
        chunk = splitter.feed(piece)
        if chunk.lines:
            yield chunk
    splitter.finish()


class _Splitter:
    def __init__(self) -> None:
        self._state = "outside"
        self._rest = Piece("", 1, "")
        # An event that does not parse may only be cut short, so its error waits for more text.
        self._doubt: InputError | None = None

    def feed(self, piece: Piece) -> Chunk:
        file, line, text = piece.file, self._rest.line, self._rest.text + piece.text
        events: list[str] = []
        lines: list[int] = []
        self._doubt = None
        counted = end = 0
        while (start := _skip_space(text, end)) < len(text):
            line += text.count("\n", counted, start)
            counted = start
            expected, moves = _GRAMMAR[self._state]
            if text[start] not in moves:
                found = excerpt(text[start:].partition("\n")[0])
                raise InputError(file, line, f"expected {expected}, not {found}")
            if text[start] == "{":
                try:
                    _, end = _SCANNER.raw_decode(text, start)
                except json.JSONDecodeError as error:
                    self._doubt = _invalid(file, line + text.count("\n", start, error.pos), error)
                    # No token spans lines, so more text cannot mend a line that has ended.
                    if "\n" in text[error.pos :] or len(text) - start > MAX_EVENT_CHARS:
                        raise self._doubt from None
                    break
                except RecursionError:
                    raise InputError(file, line, "the event is nested too deeply") from None
                events.append(text[start:end].replace("\n", " ") + "\n")
                lines.append(line)
            else:
                end = start + 1
            self._state = moves[text[start]]
        self._rest = Piece(file, line + text.count("\n", counted, start), text[start:])
        return Chunk(file, lines, "".join(events).encode())

    def finish(self) -> None:
        if self._doubt:
            raise self._doubt
        if self._state != "outside":
            raise InputError(self._rest.file, self._rest.line, "the file ends inside an array")


def _skip_space(text: str, start: int) -> int:
    space = _SPACE.match(text, start)
    assert space, "the pattern matches the empty string"
    return space.end()


def _invalid(file: str, line: int, error: json.JSONDecodeError) -> InputError:
    return InputError(file, line, f"invalid JSON: {error.msg.removesuffix(' at')}")
