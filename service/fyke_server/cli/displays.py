"""A subscription's changes as text: JSON Lines, CSV or a table."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import click
import msgspec

from fyke_client import Change
from fyke_server.cli.output import inert, visible, visible_json

_ENCODER = msgspec.json.Encoder()
_WIDEST_COLUMN = 40  # A longer value is printed whole, and pushes only its own line out.


def _kind(change: Change) -> str:
    return "snapshot" if change.snapshot else "change"


def _text(value: Any) -> str:
    return value if isinstance(value, str) else _ENCODER.encode(value).decode()


class JsonLines:
    def lines(self, changes: Sequence[Change]) -> str:
        return visible_json(_ENCODER.encode_lines(map(self._record, changes)).decode())

    @staticmethod
    def _record(change: Change) -> dict[str, Any]:
        record: dict[str, Any] = {"type": _kind(change), "seq": change.seq}
        if change.clock is not None:
            record["clock"] = change.clock
        record["diff"] = change.diff
        if change.expired:
            record["expired"] = True
        record["row"] = change.row
        return record


class Csv:
    """The first call of `lines` also gives the header, even if there is no change."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns
        self._header = ["type", "seq", "clock", "diff", "expired"]
        for name in columns:
            while name in self._header:
                name = f"row.{name}"
            self._header.append(name)

    def lines(self, changes: Sequence[Change]) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if self._header:
            writer.writerow(map(inert, self._header))
            self._header = []
        for change in changes:
            fixed = _kind(change), change.seq, change.clock, change.diff, change.expired
            writer.writerow(map(self._cell, (*fixed, *map(change.row.__getitem__, self._columns))))
        return text.getvalue()

    @staticmethod
    def _cell(value: Any) -> str:
        if value is None:
            return ""
        return _text(value) if isinstance(value, int | float) else inert(_text(value))


class Table:
    """Columns widen as values come, and the header is then printed again."""

    def __init__(self, columns: Sequence[str], *, coloured: bool) -> None:
        from rich.cells import cell_len  # A pipe need not wait for this import.

        self._columns, self._coloured, self._width_of = columns, coloured, cell_len
        self._header = ["seq", "change", *map(visible, columns)]
        self._widths = [0] * len(self._header)

    def lines(self, changes: Sequence[Change]) -> str:
        rows = [self._cells(change) for change in changes]
        # The first two columns start with room to spare, since they are sure to grow.
        least = map(max, self._widths, [7, len("-1 expired"), *self._widths[2:]])
        widths = [
            max(width, min(_WIDEST_COLUMN, max(map(self._width_of, cells))))
            for width, *cells in zip(least, self._header, *rows, strict=True)
        ]
        has_moved = widths[:-1] != self._widths[:-1]
        self._widths = widths
        lines = [self._line(self._header, bold=True)] if has_moved else []
        for change, cells in zip(changes, rows, strict=True):
            colour = None if change.snapshot else "green" if change.diff > 0 else "red"
            lines.append(self._line(cells, fg=colour))
        return "".join(lines)

    def _cells(self, change: Change) -> list[str]:
        label = "present" if change.snapshot else f"{change.diff:+}"
        values = (visible(_text(change.row[name])) for name in self._columns)
        return [str(change.seq), f"{label} expired" if change.expired else label, *values]

    def _line(self, cells: Iterable[str], **style: Any) -> str:
        *padded, (last, _) = zip(cells, self._widths, strict=True)
        line = "".join(
            cell + " " * max(2, width + 2 - self._width_of(cell)) for cell, width in padded
        )
        return (click.style(line + last, **style) if self._coloured else line + last) + "\n"
