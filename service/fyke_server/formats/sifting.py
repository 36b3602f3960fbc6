"""`--skip-bad-rows` and `--sort-by-time` for events that come as JSON.

Only the engine can say whether an event is valid and what its time is, so this loads its reader.
"""

from collections.abc import Callable, Iterable, Iterator

import polars as pl

from fyke.events import NO_TIME, EventBatch
from fyke_server.formats.chunk import Chunk, cause_of
from fyke_server.formats.mapping import Mapping
from fyke_server.formats.steps import Steps


def sifted(
    file: str, chunks: Iterable[Chunk], mapping: Mapping, size: int, say: Callable[[str], None]
) -> Iterator[Chunk]:
    # An event's time is in milliseconds by definition, so its unit is in no doubt.
    steps = Steps(file, mapping.model_copy(update={"time_unit": "ms"}), say)
    return steps.chunks((_valid(chunk, steps) for chunk in chunks), size)


def _valid(chunk: Chunk, steps: Steps) -> pl.DataFrame:
    texts = pl.Series(chunk.json_lines.split(b"\n")[:-1], dtype=pl.Binary).cast(pl.String)
    frame = pl.DataFrame({"line": pl.Series(chunk.lines, dtype=pl.Int64), "event": texts})
    frame = frame.filter(texts.str.contains(r"[^ \t]"))
    records = frame["event"].cast(pl.Binary).to_list()
    batch, errors = EventBatch.from_records(records)
    for row, error in errors:  # One at a time, since an array has many events on a line.
        steps.report({frame["line"][row]: cause_of(error, records[row])})
    frame = frame.filter(~pl.int_range(pl.len()).is_in([row for row, _ in errors]))
    return frame.with_columns(ts=pl.Series(batch.times()).replace(NO_TIME, None))
