"""Read one file as records: its events, still packed, beside the keys of what they write.

Only events that add to the graph are taken. A node or an edge is then what its own records make it
when they are applied in order, so any part of the graph can be rebuilt anywhere. That fails once an
edge can go, as a node that loses its last edge loses its labels too.

A key is a 64-bit hash that stands for a node between workers. A collision only makes balls larger:
the engine matches on the events themselves, so no result depends on a key.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from fyke.events import EventBatch
from fyke.events.columns import DELETE, MOMENT_BYTES, REMOVE
from fyke.problems import Problems
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files.events import read_events
from fyke_server.ingest.files.reading import Chunk
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.text import TextFile

# An `order` or a `place` has a file's number in its high bits, and a record's number or line below.
FILE_SHIFT = 40
EDGES = pl.Schema({"order": pl.Int64, "src": pl.UInt64, "dst": pl.UInt64, "event": pl.Binary})
NODES = pl.Schema({"order": pl.Int64, "key": pl.UInt64, "event": pl.Binary})
# A claim is an edge with an id. It has two hashes of type and id, as one would clash in billions.
CLAIMS = pl.Schema({"key": pl.UInt64, "check": pl.UInt64, "ends": pl.UInt64, "place": pl.Int64})

_PIECE_BYTES = 4 << 20  # Each piece costs some milliseconds of Polars, whatever its size.
_ADVICE = "; --dask takes files that only add to the graph"
# In MessagePack, {"op": "merge", "node": and the tag of a text, whose length follows.
_MERGE = b"\x83\xa2op\xa5merge\xa4node\xdb"
_LABELS = b"\xa6labels"

Ints = NDArray[np.integer[Any]]


@dataclass(frozen=True)
class Fragment:
    number: int  # Its place among the files, which orders its events against the others'.
    path: str
    mapping: Mapping


class Records(NamedTuple):
    edges: pl.DataFrame
    nodes: pl.DataFrame
    claims: pl.DataFrame
    steps: int
    clock: int  # Where its events move the clock to, or `NO_TIME`.


class _Packed(msgspec.Struct, gc=False):
    """The fields of a packed event whose extent the engine's columns do not give."""

    src_labels: msgspec.Raw = msgspec.Raw()
    dst_labels: msgspec.Raw = msgspec.Raw()
    events: list[msgspec.Raw] | None = None


def read_fragment(
    fragment: Fragment, say: Callable[[str], None], problems: Problems
) -> Iterator[Records]:
    """Yield the records of each chunk of the file. Raises `InputError` and `OSError`."""
    order, coverage = fragment.number << FILE_SHIFT, Coverage(problems)
    with TextFile(fragment.path) as file:
        for chunk in read_events(file, _PIECE_BYTES, fragment.mapping, say, coverage=coverage):
            if len(batch := chunk.events()):
                lines = np.repeat(_lines_of(chunk, len(batch)), batch.writes())
                writes = _only_writes(batch)
                _refuse_removals(writes, chunk.file, lines)
                tables = _tables(writes, order, lines + (fragment.number << FILE_SHIFT))
                yield Records(*tables, len(batch), int(batch.clocks().max()))
                order += len(writes)


def _lines_of(chunk: Chunk, steps: int) -> Ints:
    lines = np.asarray(chunk.lines, np.int64)
    if len(lines) == steps:
        return lines
    filled = np.flatnonzero([*map(len, map(bytes.strip, chunk.json_lines.split(b"\n")))])
    return lines.take(filled.take(np.arange(steps), mode="clip"), mode="clip")


def _decoded(batch: EventBatch, kind: Any) -> Any:
    """Decode a batch's events as a list. They share one moment of acceptance, so are contiguous."""
    header = b"\xdd" + len(batch).to_bytes(4)
    return msgspec.msgpack.decode(header + batch.to_bytes()[MOMENT_BYTES:], type=kind)


def _only_writes(batch: EventBatch) -> EventBatch:
    """Leave ticks out, and give each part of a batch event a step of its own."""
    if b"\xa6events" in batch.to_bytes():
        steps = zip(_decoded(batch, list[msgspec.Raw]), _decoded(batch, list[_Packed]), strict=True)
        parts = chain.from_iterable(fields.events or [whole] for whole, fields in steps)
        batch = EventBatch.from_maps(b"".join(parts), batch.columns.steps[0].accepted)
    return batch if batch.writes().all() else batch.take(np.flatnonzero(batch.writes()))


def _refuse_removals(batch: EventBatch, file: str, lines: Ints) -> None:
    writes = batch.columns.writes.array()
    removes = np.isin(writes["op"], (DELETE, REMOVE))
    for at in np.flatnonzero(removes | (writes["src"]["start"] == 0))[:1]:
        if not removes[at]:
            raise InputError(file, int(lines[at]), "with --dask, an edge's update needs its ends")
        cause = f"this event {'deletes' if writes['op'][at] == DELETE else 'removes'}"
        raise InputError(file, int(lines[at]), cause, _ADVICE)


def _tables(
    batch: EventBatch, order: int, places: Ints
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    data, writes = batch.columns.data.to_bytes(), batch.columns.writes.array()
    starts = batch.columns.steps.array()["start"]
    spans = {name: writes[name] for name in ("src", "dst", "type", "id")}
    ids = {name: cut(data, span["start"], span["length"]) for name, span in spans.items()}
    table = pl.DataFrame(
        {
            "order": order + np.arange(len(batch)),
            "src": keys_of(ids["src"]),
            "dst": keys_of(ids["dst"]),
            "event": cut(data, starts[:-1], np.diff(starts)),
            "type": ids["type"].set(pl.Series(spans["type"]["start"] == 0), b"EDGE"),
            "id": ids["id"],
            "place": places,
        }
    )
    of_node = writes["of_node"].astype(bool)
    nodes = [table.filter(of_node).select("order", pl.col("src").alias("key"), "event")]
    # The labels that an edge gives an end must reach balls that hold the end but not the edge.
    labelled = {end: ~of_node & (writes[f"{end}_labels"] != 0) for end in ("src", "dst")}
    fields = _decoded(batch, list[_Packed]) if any(map(np.any, labelled.values())) else []
    for end in filter(lambda end: labelled[end].any(), labelled):
        labels = pl.Series([*map(bytes, map(attrgetter(f"{end}_labels"), fields))])
        merges = _merges(ids[end], spans[end]["length"], labels)
        nodes.append(table.select("order", key=end, event=merges).filter(labelled[end]))
    identity = pl.struct("type", "id")
    claims = table.filter(spans["id"]["start"] != 0).select(
        key=identity.hash(),
        check=identity.hash(1),
        ends=pl.struct("src", "dst").hash(),
        place="place",
    )
    return table.filter(~of_node).select(EDGES.names()), latest(pl.concat(nodes)), claims


def _merges(ids: pl.Series, lengths: NDArray[np.int32], labels: pl.Series) -> pl.Expr:
    sizes = cut(lengths.astype(">u4").tobytes(), 4 * np.arange(len(ids)), np.full(len(ids), 4))
    return pl.lit(_MERGE) + pl.lit(sizes) + pl.lit(ids) + pl.lit(_LABELS) + pl.lit(labels)


def latest(records: pl.DataFrame) -> pl.DataFrame:
    """Keep the last of equal events, which does all that the earlier ones did."""
    return records.sort("order").unique("event", keep="last")


def cut(data: bytes, starts: Ints, lengths: Ints) -> pl.Series:
    """Return these spans of `data` as a column."""
    if len(starts) == 0:
        return pl.Series(dtype=pl.Binary)
    spans = pl.DataFrame({"start": starts.astype(np.int64), "length": lengths.astype(np.int64)})
    return spans.select(pl.lit(data).bin.slice(pl.col("start"), pl.col("length"))).to_series()


def keys_of(ids: pl.Series) -> pl.Series:
    return ids.hash()


def sample_keys() -> list[int]:
    """Hash some samples. Polars hashes alike only within one build, so workers compare these."""
    ids = pl.Series([b"short", b"an id that is longer than most", bytes(300)])
    pairs = pl.DataFrame({"a": ids, "b": ids}).select(pl.struct("a", "b").hash())
    return [*keys_of(ids), *pairs.to_series()]
