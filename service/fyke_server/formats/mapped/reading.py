"""Map the records of a file or a request, which come in order and with their lines."""

from collections.abc import Callable, Iterable, Iterator

import polars as pl

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.errors import InputError
from fyke_server.formats.mapped.mapper import Mapper
from fyke_server.formats.mapping import Mapping
from fyke_server.formats.records import Records
from fyke_server.formats.repeats import Repeats
from fyke_server.formats.steps import Steps
from fyke_server.formats.times import format_fault


def read_records(
    file: str,
    blocks: Iterable[Chunk],
    mapping: Mapping,
    say: Callable[[str], None],
    chunk_bytes: int,
    origin: str,
    repeats: Repeats,
) -> Iterator[Chunk]:
    """Each line of a block is a record, or blank."""
    if fault := format_fault(mapping):
        raise InputError(file, None, fault)
    mapper = Mapper(mapping, repeats)
    steps = Steps(file, mapping, say)
    frames = _frames(blocks, mapper, steps, origin)
    if mapping.format == "debezium":
        frames = _by_transaction(frames)
    yield from steps.chunks(
        (frame.select("line", "ts", event=mapper.step).drop_nulls("event") for frame in frames),
        chunk_bytes,
    )


def _frames(
    blocks: Iterable[Chunk], mapper: Mapper, steps: Steps, origin: str
) -> Iterator[pl.DataFrame]:
    last = 0
    for block in blocks:
        texts = pl.Series([block.json_lines]).cast(pl.String).str.split("\n").explode()
        filled = texts.str.contains(r"\S").arg_true()
        lines = pl.Series(block.lines, dtype=pl.Int64).gather(filled)
        if len(lines):
            values = texts.gather(filled).cast(pl.Binary).to_list()
            # A record's number is its line, or the next free one where an array shares a line.
            count = pl.int_range(len(lines), eager=True)
            numbers = (lines - count).clip(lower_bound=last + 1).cum_max() + count
            last = numbers[-1]
            rows, faults = mapper.map(Records(origin, numbers.to_list(), values))
            steps.report({lines[row]: cause for row, cause in faults.items()})
            yield rows.with_columns(line=lines, is_bad=pl.int_range(pl.len()).is_in(list(faults)))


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
