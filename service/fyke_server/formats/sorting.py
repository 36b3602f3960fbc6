"""Order events by time in bounded memory: SQLite sorts in temporary files."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing

import polars as pl

from fyke_server.formats.errors import InputError

_ROWS_PER_FRAME = 10_000


def sort_by_time(file: str, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Rows of one time keep their order.

    A row with no time stays after all the rows above it, since it may delete one of them.
    """
    latest = None
    schema = {"line": pl.Int64, "event": pl.String}
    try:
        with closing(sqlite3.connect("")) as spill:
            spill.execute("CREATE TABLE events (line INTEGER, event TEXT, ts INTEGER)")
            for frame in frames:
                so_far = pl.max_horizontal(pl.col("ts").cum_max().forward_fill(), pl.lit(latest))
                timed = frame.select("line", "event", pl.col("ts").fill_null(so_far))
                latest = frame.select(pl.max_horizontal(pl.max("ts"), pl.lit(latest))).item()
                spill.executemany("INSERT INTO events VALUES (?, ?, ?)", timed.iter_rows())
            ordered = spill.execute("SELECT line, event FROM events ORDER BY ts, rowid")
            while some := ordered.fetchmany(_ROWS_PER_FRAME):
                yield pl.DataFrame(some, schema=schema, orient="row")
    except sqlite3.OperationalError as error:
        raise InputError(file, None, f"cannot sort: {error}; is TMPDIR full?") from None
