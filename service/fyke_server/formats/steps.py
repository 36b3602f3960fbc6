"""From a file's mapped rows to chunks: in order, in size, and with bad rows as the user asked."""

from collections.abc import Callable, Iterable, Iterator

import polars as pl

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.doubts import doubt_of_time
from fyke_server.formats.errors import InputError
from fyke_server.formats.mapping import Mapping
from fyke_server.formats.sorting import sort_by_time


class Steps:
    """`say` is told what the user should know: rows skipped, and doubts that stop nothing."""

    def __init__(self, file: str, mapping: Mapping, say: Callable[[str], None]) -> None:
        self._file, self._mapping, self._say = file, mapping, say
        self._skipped = 0

    def chunks(self, frames: Iterable[pl.DataFrame], chunk_bytes: int) -> Iterator[Chunk]:
        """A frame has the `event` of each good row, with its `line` and `ts`."""
        frames, reordered = self._checked(frames), self._mapping.sort_by_time
        for frame in sort_by_time(self._file, frames) if reordered else frames:
            # About twice the text of the other formats, whose JSON also outgrows its source.
            number = frame["event"].str.len_bytes().cast(pl.Int64).cum_sum() // (2 * chunk_bytes)
            start = 0
            for length in number.rle().struct.field("len"):
                part, start = frame.slice(start, length), start + length
                text = part["event"].str.join("\n").cast(pl.Binary).item() + b"\n"
                yield Chunk(self._file, part["line"].to_list(), text, reordered)
        if self._skipped:
            rows = "1 bad row" if self._skipped == 1 else f"{self._skipped:,} bad rows"
            self.note(None, f"skipped {rows}")

    def report(self, faults: dict[int, str]) -> None:
        """Stop at the first of these lines, or say that each is skipped."""
        for line, cause in sorted(faults.items()):
            if not self._mapping.skip_bad_rows:
                raise InputError(self._file, line, cause, " (--skip-bad-rows leaves it out)")
            self._skipped += 1
            self.note(line, f"skipped: {cause}")

    def note(self, line: int | None, text: str) -> None:
        self._say(str(InputError(self._file, line, text)))

    def _checked(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        unit_in_doubt = not (self._mapping.time_unit or self._mapping.time_format)
        for frame in filter(len, frames):
            if unit_in_doubt and len(times := frame["ts"].drop_nulls()):
                unit_in_doubt = False
                if doubt := doubt_of_time(times[0]):
                    self.note(None, doubt)
            yield frame
