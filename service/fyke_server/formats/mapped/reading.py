"""Map the records of a file or a request, which come in order and with their lines."""

from collections.abc import Iterable, Iterator
from itertools import starmap

import polars as pl

from fyke_server.formats.chunk import Chunk, cause_of
from fyke_server.formats.errors import InputError, MappingError
from fyke_server.formats.mapped.mapper import Mapper
from fyke_server.formats.reading import Reading
from fyke_server.formats.records import Records
from fyke_server.formats.steps import Steps
from fyke_server.formats.times import format_fault


def read_records(blocks: Iterable[Chunk], reading: Reading) -> Iterator[Chunk]:
    """Each line of a block is a record, or blank."""
    mapping, steps = reading.mapping, Steps(reading)
    if fault := format_fault(mapping):
        raise InputError(reading.file, None, fault)
    mapper = Mapper(mapping, steps.ids, reading.coverage)
    frames = _frames(blocks, mapper, steps)
    if mapping.format == "debezium":
        frames = _by_transaction(frames)
    yield from steps.chunks(
        frame.select("line", "ts", event=mapper.step).drop_nulls("event") for frame in frames
    )


def sifted(chunks: Iterable[Chunk], reading: Reading) -> Iterator[Chunk]:
    """`--skip-bad-rows` and `--sort-by-time` for records that are events already."""

    def valid(lines: pl.Series, texts: pl.Series) -> pl.DataFrame:
        times, faults = _checked(texts)
        is_bad = _reported(faults, lines, steps)
        return pl.DataFrame({"line": lines, "event": texts}).filter(~is_bad).with_columns(ts=times)

    # An event's time is in milliseconds by definition, so its unit is in no doubt.
    steps = Steps(reading, reading.mapping.model_copy(update={"time_unit": "ms"}))
    return steps.chunks(starmap(valid, _filled(chunks)))


def _filled(blocks: Iterable[Chunk]) -> Iterator[tuple[pl.Series, pl.Series]]:
    """The numbers and the texts of each block's lines that are not blank."""
    for block in blocks:
        texts = pl.Series([block.json_lines]).cast(pl.String).str.split("\n").explode()
        if len(filled := texts.str.contains(r"\S").arg_true()):
            yield pl.Series(block.lines, dtype=pl.Int64).gather(filled), texts.gather(filled)


def _frames(blocks: Iterable[Chunk], mapper: Mapper, steps: Steps) -> Iterator[pl.DataFrame]:
    for lines, texts in _filled(blocks):
        try:
            rows, faults = mapper.map(Records("", lines.to_list(), texts.cast(pl.Binary).to_list()))
        except MappingError as error:
            raise steps.stop(error, None if error.row is None else lines[error.row]) from None
        # Otherwise the engine is left to stop at a bad event.
        if mapper.mapping.skip_bad_rows and not steps.reading.is_rehearsal:
            faults |= _checked(rows.select(mapper.step).to_series())[1]
        is_bad = _reported(faults, lines, steps)
        yield rows.with_columns(pl.when(~is_bad).then("events"), line=lines, is_bad=is_bad)


def _checked(events: pl.Series) -> tuple[pl.Series, dict[int, str]]:
    """The times of the valid events, and why the others are not. Only the engine can say."""
    from fyke.events import NO_TIME, EventBatch  # numba is slow to load.

    rows, texts = events.is_not_null().arg_true(), events.drop_nulls().cast(pl.Binary).to_list()
    batch, errors = EventBatch.from_records(texts)
    faults = {rows[at]: cause_of(error, texts[at]) for at, error in errors}
    return pl.Series(batch.times()).replace(NO_TIME, None), faults


def _reported(faults: dict[int, str], lines: pl.Series, steps: Steps) -> pl.Series:
    for row in sorted(faults):  # One at a time, since an array has many records on a line.
        steps.report({lines[row]: faults[row]})
    return pl.int_range(len(lines), eager=True).is_in(list(faults))


def _by_transaction(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Changes that follow each other in one transaction are one step, or none if any is bad."""
    held: list[pl.DataFrame] = []  # Of a transaction that may go on.
    for frame in frames:
        matters = pl.any_horizontal("is_bad", pl.col("events", "transaction").is_not_null())
        frame = frame.filter(matters)
        if not len(frame):
            continue
        last, names = frame.row(-1, named=True), frame["transaction"]
        is_open = last["transaction"] is not None and last["expected"] is None
        others = names.ne_missing(last["transaction"]).arg_true()
        ended = (others[-1] + 1 if len(others) else 0) if is_open else len(frame)
        if ended or (held and held[0]["transaction"][0] != names[0]):
            yield _joined(pl.concat([*held, frame.head(ended)]))
            held = []
        held += [frame.slice(ended)] if is_open else []
    if held:
        yield _joined(pl.concat(held))


def _joined(frame: pl.DataFrame) -> pl.DataFrame:
    name = pl.col("transaction")
    step = (name != name.shift()).fill_null(True).cum_sum().alias("step")
    steps = frame.group_by(step, maintain_order=True).agg(
        pl.col("line").first(),
        pl.col("ts").max(),
        pl.col("events").str.join(",").replace("", None),
        pl.col("is_bad").any(),
    )
    return steps.filter(~pl.col("is_bad"))
