"""What every format yields: a stretch of a file, as JSON Lines."""

from collections.abc import Sequence
from dataclasses import dataclass

from fyke.errors import EventError
from fyke_server.formats.errors import InputError


@dataclass(frozen=True, slots=True)
class Chunk:
    """Each line of `json_lines` is one event or blank, and came from that entry of `lines`."""

    file: str
    lines: Sequence[int]
    json_lines: bytes
    reordered: bool = False  # Sorted by time, so the lines of the file come in any order.

    def locate(self, error: EventError) -> InputError:
        """Restate a refusal of `json_lines` in terms of the file."""
        line = None if error.line is None else self.lines[min(error.line, len(self.lines)) - 1]
        cause = error.cause if error.field is None else f"field {error.field!r}: {error.cause}"
        return InputError(self.file, line, cause)
