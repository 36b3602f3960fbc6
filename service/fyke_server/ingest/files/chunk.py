"""What every format yields: a stretch of a file, as JSON Lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from fyke.errors import EventError
from fyke_server.ingest.files.errors import InputError

# Python's `json` writes these, outside any string.
_NOT_FINITE = re.compile(rb'(?:[^"]|"(?:[^"\\]|\\.)*+")*?\b(NaN|Infinity)\b')


@dataclass(frozen=True, slots=True)
class Chunk:
    """Each line of `json_lines` is one event or blank, and came from that entry of `lines`."""

    file: str
    lines: Sequence[int]
    json_lines: bytes
    reordered: bool = False  # Sorted by time, so the lines of the file come in any order.

    def locate(self, error: EventError) -> InputError:
        """Restate a refusal of `json_lines` in terms of the file."""
        if error.line is None:
            return InputError(self.file, None, cause_of(error, b""))
        row = min(error.line, len(self.lines)) - 1
        text = self.json_lines.split(b"\n")[row]
        return InputError(self.file, self.lines[row], cause_of(error, text))


def cause_of(error: EventError, text: bytes) -> str:
    """Why the event with this text was refused."""
    if error.cause.startswith("invalid JSON") and (found := _NOT_FINITE.match(text)):
        return f"invalid JSON: it has no {found[1].decode()}; write null for a missing number"
    return error.cause if error.field is None else f"field {error.field!r}: {error.cause}"
