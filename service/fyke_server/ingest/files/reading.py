"""What the readers of all formats share: the context of one reading, and the chunks it yields."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import fyke
from fyke.errors import EventError
from fyke.limits import Sizes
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

# Finds `NaN` or `Infinity` outside any string, as Python's `json` writes them.
_NOT_FINITE = re.compile(rb'(?:[^"]|"(?:[^"\\]|\\.)*+")*?\b(NaN|Infinity)\b')


@dataclass(frozen=True)
class Reading:
    file: str
    mapping: Mapping
    chunk_bytes: int = PIECE_BYTES
    say: Callable[[str], None] = lambda _: None
    coverage: Coverage = field(default_factory=Coverage)
    origin: str = ""  # A prefix that keeps one request's generated ids apart from any other's.
    is_dry_run: bool = False  # A dry run only looks for ambiguous rows, and need make no events.

    def note(self, line: int | None, text: str) -> None:
        self.say(str(InputError(self.file, line, text)))

    def warn(self, code: ProblemCode, text: str, count: int = 1) -> None:
        message = f"{self.file}: {text}"
        self.coverage.problems.report(code, message, count=count, key=message)


@dataclass(frozen=True, slots=True)
class Chunk:
    """Events from a file, one a line, or blank. `lines` has the file's line number for each."""

    file: str
    lines: Sequence[int]
    json_lines: bytes
    reordered: bool = False  # The events are sorted by time, so `lines` is in no order.

    def events(self, sizes: Sizes | None = None) -> "fyke.EventBatch":
        """Have the engine check the events. Raises `InputError`, with the file's name and line."""
        try:
            return fyke.EventBatch.from_json(self.json_lines, sizes)
        except EventError as error:
            raise self.locate(error) from None

    def locate(self, error: EventError) -> InputError:
        """Restate the engine's refusal of `json_lines` with the file's name and line."""
        if error.line is None:
            return InputError(self.file, None, cause_of(error, b""))
        row = min(error.line, len(self.lines)) - 1
        text = self.json_lines.split(b"\n")[row]
        return InputError(self.file, self.lines[row], cause_of(error, text))


def cause_of(error: EventError, text: bytes) -> str:
    """Explain why the engine refused the event that has this text."""
    if error.cause.startswith("invalid JSON") and (found := _NOT_FINITE.match(text)):
        return f"invalid JSON: it has no {found[1].decode()}; write null for a missing number"
    return error.cause if error.field is None else f"field {error.field!r}: {error.cause}"
