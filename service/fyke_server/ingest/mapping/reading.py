"""Map the records of a file or a request, which come in order and with their lines."""

from collections.abc import Iterable, Iterator

import polars as pl

from fyke_server.ingest.files.chunk import Chunk, cause_of
from fyke_server.ingest.files.errors import MappingError
from fyke_server.ingest.files.reading import Reading
from fyke_server.ingest.files.records import Records
from fyke_server.ingest.files.steps import Steps
from fyke_server.ingest.mapping.mapper import Mapper


def read_records(blocks: Iterable[Chunk], reading: Reading, *, are_events: bool) -> Iterator[Chunk]:
    """Each line of a block is a record, or blank. Events are only checked, and perhaps sorted."""
    mapping = reading.mapping
    # An event's time is in milliseconds by definition, so its unit is in no doubt.
    steps = Steps(reading, mapping.model_copy(update={"time_unit": "ms"}) if are_events else None)
    mapper = None if are_events else Mapper(mapping, steps.ids, reading.coverage)
    frames: Iterable[pl.DataFrame]
    frames = (_frame(block, mapper, steps) for block in blocks if block.json_lines.strip())
    if mapper and mapping.format == "debezium":
        frames = _by_transaction(frames)
    step = mapper.step if mapper else pl.col("events")
    yield from steps.chunks(
        own.select("line", "ts", event=step).drop_nulls("event") for own in frames
    )


def _frame(block: Chunk, mapper: Mapper | None, steps: Steps) -> pl.DataFrame:
    texts = pl.Series([block.json_lines]).cast(pl.String).str.split("\n").explode()
    filled = texts.str.contains(r"[^ \t]").arg_true()
    lines, texts = pl.Series(block.lines, dtype=pl.Int64).gather(filled), texts.gather(filled)
    if mapper is None:
        times, faults = _checked(texts)
        rows = pl.DataFrame({"events": texts, "ts": times})
    else:
        try:
            rows, faults = mapper.map(Records("", lines.to_list(), texts.cast(pl.Binary).to_list()))
        except MappingError as error:
            raise error.at(steps.reading.file, lines) from None
        # Otherwise the engine is left to stop at a bad event.
        if mapper.mapping.skip_bad_rows and not steps.reading.is_rehearsal:
            faults |= _checked(rows.select(mapper.step).to_series())[1]
    for row in sorted(faults):  # One at a time, since an array has many records on a line.
        steps.report({lines[row]: faults[row]})
    is_bad = pl.int_range(pl.len()).is_in(list(faults))
    return rows.with_columns(pl.when(~is_bad).then("events"), line=lines, is_bad=is_bad)


def _checked(events: pl.Series) -> tuple[pl.Series, dict[int, str]]:
    """The times of the events, and why some are not valid. Only the engine can say."""
    from fyke.events import NO_TIME, EventBatch  # numba is slow to load.

    rows, texts = events.is_not_null().arg_true(), events.drop_nulls().cast(pl.Binary).to_list()
    batch, errors = EventBatch.from_records(texts)
    faults = {rows[at]: cause_of(error, texts[at]) for at, error in errors}
    times = pl.repeat(NO_TIME, len(events), dtype=pl.Int64, eager=True)
    times.scatter(rows.filter(~rows.is_in(list(faults))), batch.times())
    return times.replace(NO_TIME, None), faults


def _by_transaction(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Changes that follow each other in one transaction are one step, or none if any is bad."""
    name, held = pl.col("transaction"), list[pl.DataFrame]()
    matters = pl.any_horizontal("is_bad", pl.col("events", "transaction").is_not_null())
    step = (name != name.shift()).fill_null(True).cum_sum()
    may_go_on = (step == step.last()) & (name.is_not_null() & pl.col("expected").is_null()).last()
    for frame in frames:
        whole = pl.concat([*held, frame.filter(matters)])
        yield _joined(whole.filter(~may_go_on), step)
        held = [whole.filter(may_go_on)]
    yield from (_joined(own, step) for own in held)


def _joined(frame: pl.DataFrame, step: pl.Expr) -> pl.DataFrame:
    steps = frame.group_by(step.alias("step"), maintain_order=True).agg(
        pl.col("line").first(),
        pl.col("ts").max(),
        pl.col("events").str.join(",").replace("", None),
        pl.col("is_bad").any(),
    )
    return steps.filter(~pl.col("is_bad"))
