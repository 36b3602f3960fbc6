"""Split lines into fields with one regular expression call, for formats of one record a line."""

import re
from collections.abc import Callable

from fyke_server.formats.errors import InputError
from fyke_server.formats.text import Piece

# What a spreadsheet exports for a failed formula. As a comment, its row would vanish unseen.
FAILED_CELL = r"#(?:N/A|NAME\?|(?:DIV/0|NULL|NUM|REF|SPILL|VALUE)!)"

# SNAP marks comments with `#`, and KONECT with `%`. Only a lone `%` counts, as `%20` may be an id.
COMMENT = rf"(?!{FAILED_CELL})(?:#|%(?=[%\s]))[^\n]*+"


class RecordSyntax:
    """Lines that hold a `record` or nothing, then perhaps a comment.

    `record` is a regular expression with two or more groups. `explain` says what is wrong with a
    line that does not fit.
    """

    def __init__(self, record: str, explain: Callable[[str], str]) -> None:
        self._line = re.compile(
            rf"^[ \t]*+(?:{COMMENT}|(?:{record})(?:[ \t]++{COMMENT}|[ \t]*+)|)\n", re.MULTILINE
        )
        self._explain = explain

    def fits(self, line: str) -> bool:
        return self._line.match(line + "\n") is not None

    def split(self, piece: Piece) -> list[tuple[str, ...]]:
        """Return each line's groups, all empty where it has no record."""
        records = self._line.findall(piece.text)
        if len(records) < len(piece.lines):
            for number, line in enumerate(piece.text.split("\n"), piece.line):
                if not self.fits(line):
                    raise InputError(piece.file, number, self._explain(line))
        return records
