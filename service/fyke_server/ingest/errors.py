"""The errors for input that cannot be read."""

from collections.abc import Callable
from typing import Any

from fyke.errors import FykeError

# A callback for bad cells: a mask of them, the cause, and whether they are merely ambiguous.
Refuse = Callable[[Any, str, bool], None]

_EXCERPT_CHARS = 60  # Enough to recognise a line by, and the message still fits a terminal.


class InputError(FykeError):
    """A fault in a file. Its text is `file:line: cause`, which editors can jump to."""

    def __init__(self, file: str, line: int | None, cause: str, advice: str = "") -> None:
        super().__init__(f"{file if line is None else f'{file}:{line}'}: {cause}{advice}")
        self.line, self.cause = line, cause


def excerpt(text: str) -> str:
    """Quote the start of `text` for a message."""
    text = text.strip()
    return repr(text if len(text) <= _EXCERPT_CHARS else text[:_EXCERPT_CHARS] + "...")


class MappingError(FykeError):
    """The mapping does not say how to read some data. `row` counts from 0 within a block."""

    def __init__(self, cause: str, row: int | None = None) -> None:
        super().__init__(cause)
        self.row = row

    def at(self, file: str, lines: Any) -> InputError:
        return InputError(file, None if self.row is None else lines[self.row], str(self))
