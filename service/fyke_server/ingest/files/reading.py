"""What each step of reading one file needs to know, and where it tells what it finds."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from fyke.errors import EventError
from fyke.problems import ProblemCode
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.text import PIECE_BYTES

REPEATED_PAIR = (
    "this edge has the ends and type of an earlier one, and no time or id tells them apart; give"
    ' --parallel to keep both, --op replace to keep the last (in a rule, op = "replace"), or --map'
    " ts=COLUMN"
)

# Python's `json` writes these, outside any string.
_NOT_FINITE = re.compile(rb'(?:[^"]|"(?:[^"\\]|\\.)*+")*?\b(NaN|Infinity)\b')


@dataclass(frozen=True)
class Reading:
    file: str
    mapping: Mapping
    chunk_bytes: int = PIECE_BYTES
    say: Callable[[str], None] = lambda _: None
    coverage: Coverage = field(default_factory=Coverage)
    origin: str = ""  # Sets a request's rows apart from those of any other.
    is_dry_run: bool = False  # It only looks for ambiguous rows, and need make no events.

    def note(self, line: int | None, text: str) -> None:
        self.say(str(InputError(self.file, line, text)))

    def warn(self, code: ProblemCode, text: str, count: int = 1) -> None:
        message = f"{self.file}: {text}"
        self.coverage.problems.report(code, message, count=count, key=message)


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
