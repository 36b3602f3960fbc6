"""Read a query's rows for its sinks: the first records of some, and the known keys of others."""

from collections.abc import Sequence

from fyke import Definition, QueryLimitError, limits
from fyke.rows import TextBlock
from fyke.rows.row_filter import RowFilter
from fyke.runtime.query import RowReader
from fyke_server.config.settings import MIB, Settings, Sink

_ENVELOPE_BYTES = 120  # About what a record has beside its row.


class Opening:
    def __init__(
        self,
        sinks: Sequence[Sink],
        definition: Definition,
        columns: Sequence[str],
        reader: RowReader | None,
        settings: Settings,
    ) -> None:
        self.sinks, self.seq = sinks, reader.seq if reader else 0
        self.rows: list[TextBlock] = []
        key = [columns.index(column) for column in definition.key or columns]
        self.sieves = {sink.name: RowFilter([], key) for sink in sinks if sink.on_enter}
        self._reader, self._bytes, self._most_mib = reader, 0, settings.sink_backlog_mib

    def work(self) -> bool:
        """Read for a few milliseconds, and say whether that was all."""
        if self._reader is None or self._reader.done:
            return True
        block = self._reader.read(limits.MATCHES_PER_SLICE)
        for sieve in self.sieves.values():
            sieve.rows(block)
        if len(self.sieves) < len(self.sinks) and len(block):
            self.rows.append(block)
            self._bytes += len(block.text) + _ENVELOPE_BYTES * len(block)
        if 2 * self._bytes > self._most_mib * MIB:  # Or they could fail a healthy sink.
            self.close()
            raise QueryLimitError(
                f"the query's first rows are over half of the {self._most_mib:,} MiB that may wait "
                "for a sink; narrow it, or raise --sink-backlog-mib"
            )
        return self._reader.done

    def finish(self) -> None:
        while not self.work():
            pass

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()
