"""From a file's mapped rows to chunks: in order, in size, and with bad rows as the user asked."""

from collections.abc import Iterable, Iterator

import polars as pl

from fyke.problems import ProblemCode
from fyke_server.formats.chunk import Chunk
from fyke_server.formats.doubts import doubt_of_times
from fyke_server.formats.errors import AmbiguousRowsError, InputError, MappingError
from fyke_server.formats.identity import RepeatedPairError, RowIds
from fyke_server.formats.mapping import Mapping
from fyke_server.formats.reading import Reading
from fyke_server.formats.sorting import sort_by_time


class Steps:
    def __init__(self, reading: Reading, mapping: Mapping | None = None) -> None:
        """`mapping` adds to the user's what the file says about itself."""
        self.reading, self.ids = reading, RowIds(reading)
        self._file, self._mapping = reading.file, mapping or reading.mapping
        self.has_rows, self._skipped = False, 0

    def chunks(self, frames: Iterable[pl.DataFrame]) -> Iterator[Chunk]:
        """A frame has the `event` of each good row, with its `line` and `ts`."""
        frames, reordered = self._checked(frames), self._mapping.sort_by_time
        for frame in sort_by_time(self._file, frames) if reordered else frames:
            # About twice the text of the other formats, whose JSON also outgrows its source.
            ends = frame["event"].str.len_bytes().cast(pl.Int64).cum_sum()
            start = 0
            for length in (ends // (2 * self.reading.chunk_bytes)).rle().struct.field("len"):
                part, start = frame.slice(start, length), start + length
                text = part["event"].str.join("\n").cast(pl.Binary).item() + b"\n"
                yield Chunk(self._file, part["line"].to_list(), text, reordered)
        if self._skipped:
            rows = "1 bad row" if self._skipped == 1 else f"{self._skipped:,} bad rows"
            self.reading.note(None, f"skipped {rows}")

    def report(self, faults: dict[int, str]) -> None:
        """Stop at the first of these lines, or say that each is skipped."""
        for line, cause in sorted(faults.items()):
            if not self._mapping.skip_bad_rows:
                raise InputError(self._file, line, cause, " (--skip-bad-rows leaves it out)")
            self._skipped += 1
            self.reading.note(line, f"skipped: {cause}")

    def stop(self, error: MappingError, line: int | None) -> InputError:
        kind = AmbiguousRowsError if isinstance(error, RepeatedPairError) else InputError
        return kind(self._file, line, str(error))

    def _checked(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        unit_in_doubt = not (self._mapping.time_unit or self._mapping.time_format)
        for frame in filter(len, frames):
            self.has_rows = True
            if unit_in_doubt and len(times := frame["ts"].filter(frame["ts"] != 0)):
                unit_in_doubt = False
                if doubt := doubt_of_times(times):
                    self.reading.doubt(ProblemCode.TIMES_IN_SECONDS, doubt)
            yield frame
