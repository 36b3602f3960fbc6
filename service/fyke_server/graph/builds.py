"""A query that is being built, and the first rows that are read from it for its sinks.

Building and reading take long on a large graph. So a service does both in slices, between which
events are applied, and only then submits the command that starts the query.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass

from fyke import QueryLimitError, limits
from fyke.language import QueryPlan
from fyke.rows import ChangeBlock, TextBlock
from fyke.rows.row_filter import RowFilter
from fyke.runtime.query import RowReader
from fyke.runtime.registration import Registration
from fyke_server.config.settings import MIB, Settings, Sink
from fyke_server.graph.catalog import Query

_ENVELOPE_BYTES = 120  # About what a sink's record has beside its row.


class FirstRows:
    """A query's rows at one step, for its `change` sinks, and their keys for its `enter` ones."""

    def __init__(
        self, reader: RowReader, query: Query, sinks: Sequence[Sink], settings: Settings
    ) -> None:
        self.seq, self.key = reader.seq, query.key
        self.rows: list[TextBlock] = []
        self.changes: Sequence[ChangeBlock] = ()  # From that step until the query is started.
        has_enter_sink = any(sink.on_enter for sink in sinks)
        self.keys = key_filter(query, query.key) if has_enter_sink else None
        self._keeps_rows = not all(sink.on_enter for sink in sinks)
        self._reader, self._settings, self._bytes = reader, settings, 0

    def work(self) -> bool:
        """Read for a few milliseconds, and say whether that was all."""
        if not self._reader.done:
            block = self._reader.read(limits.MATCHES_PER_SLICE)
            if self.keys is not None:
                self.keys.rows(block)
            if self._keeps_rows and len(block):
                self.rows.append(block)
                self._bytes = checked_size(self._bytes, block, self._settings)
        return self._reader.done

    def finish(self) -> None:
        with closing(self):
            while not self.work():
                pass

    def close(self) -> None:
        self._reader.close()


@dataclass
class Build:
    plan: QueryPlan
    registration: Registration
    first_rows: FirstRows | None = None
    # For an amendment: takes the step from the old rows to the new, once they have been compared.
    take_step: Callable[[], list[ChangeBlock]] | None = None

    def finish(self) -> None:
        """Do at once whatever is left, up to the latest step. This may still refuse the query."""
        with closing(self.registration):
            if self.first_rows:
                self.first_rows.finish()
                self.first_rows.changes = self.registration.changes
            self.registration.finish()


def key_filter(query: Query, key: Sequence[str]) -> RowFilter:
    return RowFilter([], [query.columns.index(column) for column in key])


def checked_size(size: int, rows: TextBlock, settings: Settings) -> int:
    """Add to the size of a sink's first records. Raise before they could fail a healthy sink."""
    size += len(rows.text) + _ENVELOPE_BYTES * len(rows)
    if 2 * size > settings.sink_backlog_mib * MIB:
        raise QueryLimitError(
            f"the query's first rows are over half of the {settings.sink_backlog_mib:,} MiB that "
            "may wait for a sink; narrow it, or raise --sink-backlog-mib"
        )
    return size
