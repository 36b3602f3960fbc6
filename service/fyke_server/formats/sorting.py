"""Order events by time in bounded memory: SQLite sorts in temporary files."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing

import polars as pl

from fyke_server.formats.errors import InputError

_ROWS_PER_FRAME = 10_000


def sort_by_time(file: str, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Rows of one time keep their order, and rows with no time come first."""
    schema = {"line": pl.Int64, "event": pl.String}
    try:
        with closing(sqlite3.connect("")) as spill:
            spill.execute("CREATE TABLE events (line INTEGER PRIMARY KEY, event TEXT, ts INTEGER)")
            for frame in frames:
                rows = frame.select("line", "event", "ts").iter_rows()
                spill.executemany("INSERT INTO events VALUES (?, ?, ?)", rows)
            ordered = spill.execute("SELECT line, event FROM events ORDER BY ts, line")
            while some := ordered.fetchmany(_ROWS_PER_FRAME):
                yield pl.DataFrame(some, schema=schema, orient="row")
    except sqlite3.OperationalError as error:
        raise InputError(file, None, f"cannot sort: {error}; is TMPDIR full?") from None
