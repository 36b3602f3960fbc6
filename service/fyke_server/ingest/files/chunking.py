"""Turn mapped rows, of a table or of JSON, into chunks: sorted if asked, and of even size."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing

import polars as pl

from fyke.problems import ProblemCode
from fyke_server.ingest.errors import InputError, MappingError
from fyke_server.ingest.files.identity import RowIds
from fyke_server.ingest.files.reading import Chunk, Reading, cause_of
from fyke_server.ingest.mapping.mapper import Mapper
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.records import Records

_ROWS_PER_FRAME = 10_000
# Read as milliseconds, each range falls in the 1970s. The store itself notices later seconds.
_OTHER_TIMES = {
    (19_000_101, 21_001_231): "for dates, give --time-format %Y%m%d",
    (1900_01_01_0000, 2100_12_31_2359): "for dates, give --time-format %Y%m%d%H%M",
    (29_221, 73_050): "if they are a spreadsheet's days, save them as dates",  # 1980 to 2099.
    (10**8, 5 * 10**8): "for seconds, give --time-unit s",
}


class ChunkWriter:
    def __init__(self, reading: Reading, mapping: Mapping | None = None) -> None:
        """A `mapping`, if given, is the user's together with what the file declares."""
        self.reading, self.ids = reading, RowIds(reading)
        self._file, self._mapping = reading.file, mapping or reading.mapping
        self.has_rows, self._skipped = False, 0

    def chunks(self, frames: Iterable[pl.DataFrame]) -> Iterator[Chunk]:
        """Yield the chunks. Each frame has the `event`, `line` and `ts` of some good rows."""
        frames, reordered = self._checked(frames), self._mapping.sort_by_time
        for frame in self._sorted(frames) if reordered else frames:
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
        """Raise at the first of these bad lines, or under `skip_bad_rows` report each."""
        for line, cause in sorted(faults.items()):
            if not self._mapping.skip_bad_rows:
                raise InputError(self._file, line, cause, " (--skip-bad-rows leaves it out)")
            self._skipped += 1
            self.reading.note(line, f"skipped: {cause}")

    def _checked(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        must_check_unit = not (self._mapping.time_unit or self._mapping.time_format)
        for frame in filter(len, frames):
            self.has_rows = True
            if must_check_unit and len(times := frame["ts"].filter(frame["ts"] != 0)):
                must_check_unit = False
                for span, advice in _OTHER_TIMES.items():
                    if times.is_between(*span).all() and (times % 1000 != 0).any():
                        text = f"the ts {times[0]} falls in the 1970s; {advice}, or --time-unit ms"
                        self.reading.warn(ProblemCode.TIMES_IN_SECONDS, text)
            yield frame

    def _sorted(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Sort by time in bounded memory, through SQLite's temporary files. Ties keep their order.

        A row with no time stays after all the rows above it, since it may delete one of them.
        """
        latest = pl.lit(None)
        try:
            with closing(sqlite3.connect("")) as spill:
                spill.execute("CREATE TABLE events (line INTEGER, event TEXT, ts INTEGER)")
                for frame in frames:
                    so_far = pl.max_horizontal(pl.col("ts").cum_max().forward_fill(), latest)
                    timed = frame.select("line", "event", pl.col("ts").fill_null(so_far))
                    latest = pl.lit(frame.select(so_far.last()).item())
                    spill.executemany("INSERT INTO events VALUES (?, ?, ?)", timed.iter_rows())
                ordered = spill.execute("SELECT line, event FROM events ORDER BY ts, rowid")
                while some := ordered.fetchmany(_ROWS_PER_FRAME):
                    yield pl.DataFrame(some, schema=["line", "event"], orient="row")
        except sqlite3.OperationalError as error:
            raise InputError(self._file, None, f"cannot sort: {error}; is TMPDIR full?") from None


def read_records(blocks: Iterable[Chunk], reading: Reading, *, are_events: bool) -> Iterator[Chunk]:
    """Map JSON records, one a line. Lines that `are_events` are only checked and sorted."""
    mapping = reading.mapping
    # An event's time is in milliseconds by definition, so no warning about its unit is due.
    writer = ChunkWriter(reading, mapping.overlaid(Mapping(time_unit="ms")) if are_events else None)
    mapper = None if are_events else Mapper(mapping, writer.ids, reading.coverage)
    frames: Iterable[pl.DataFrame]
    frames = (_frame(block, mapper, writer) for block in blocks if block.json_lines.strip())
    if mapper and mapping.format == "debezium":
        frames = _by_transaction(frames)
    step = mapper.step if mapper else pl.col("events")
    frames = (frame.select("line", "ts", event=step).drop_nulls("event") for frame in frames)
    yield from writer.chunks(frames)


def _frame(block: Chunk, mapper: Mapper | None, writer: ChunkWriter) -> pl.DataFrame:
    texts = pl.Series([block.json_lines]).cast(pl.String).str.split("\n").explode()
    filled = texts.str.contains(r"[^ \t]").arg_true()
    lines, texts = pl.Series(block.lines, dtype=pl.Int64).gather(filled), texts.gather(filled)
    if mapper is None:
        times, faults = _validate(texts)
        rows = pl.DataFrame({"events": texts, "ts": times})
    else:
        try:
            rows, faults = mapper.map(Records("", lines.to_list(), texts.cast(pl.Binary).to_list()))
        except MappingError as error:
            raise error.at(writer.reading.file, lines) from None
        # Otherwise the engine is left to stop at a bad event.
        if mapper.mapping.skip_bad_rows and not writer.reading.is_dry_run:
            faults |= _validate(rows.select(mapper.step).to_series())[1]
    for row in sorted(faults):  # One at a time, since an array has many records on a line.
        writer.report({lines[row]: faults[row]})
    is_bad = pl.int_range(pl.len()).is_in(list(faults))
    return rows.with_columns(pl.when(~is_bad).then("events"), line=lines, is_bad=is_bad)


def _validate(events: pl.Series) -> tuple[pl.Series, dict[int, str]]:
    """Have the engine check the events. Return their times, and the causes of the invalid ones."""
    from fyke.events import NO_TIME, EventBatch  # numba is slow to load.

    rows, texts = events.is_not_null().arg_true(), events.drop_nulls().cast(pl.Binary).to_list()
    batch, errors = EventBatch.from_records(texts)
    faults = {rows[at]: cause_of(error, texts[at]) for at, error in errors}
    times = pl.repeat(NO_TIME, len(events), dtype=pl.Int64, eager=True)
    times.scatter(rows.filter(~rows.is_in(list(faults))), batch.times())
    return times.replace(NO_TIME, None), faults


def _by_transaction(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Join consecutive changes of one transaction into a step, which is dropped if any is bad."""
    name, held = pl.col("transaction"), list[pl.DataFrame]()
    matters = pl.any_horizontal("is_bad", pl.col("events", "transaction").is_not_null())
    step = (name != name.shift()).fill_null(True).cum_sum()
    may_go_on = (step == step.last()) & (name.is_not_null() & pl.col("expected").is_null()).last()
    for frame in frames:
        whole = pl.concat([*held, frame.filter(matters)])
        yield _joined(whole.filter(~may_go_on), step)
        held = [whole.filter(may_go_on)]
    yield from (_joined(frame, step) for frame in held)


def _joined(frame: pl.DataFrame, step: pl.Expr) -> pl.DataFrame:
    steps = frame.group_by(step.alias("step"), maintain_order=True).agg(
        pl.col("line").first(),
        pl.col("ts").max(),
        pl.col("events").str.join(",").replace("", None),
        pl.col("is_bad").any(),
    )
    return steps.filter(~pl.col("is_bad"))
