"""Decide which graph each of a topic's records goes to."""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np
import polars as pl

from fyke.events.schema import Event
from fyke_server.config.settings import GraphChoice
from fyke_server.connectors.sources.bookmarks import ByPartition
from fyke_server.connectors.sources.decoding import Decoded, Decoder
from fyke_server.ingest.errors import excerpt
from fyke_server.ingest.mapping.objects import ObjectFields, read_objects
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.records import Records
from fyke_server.names import DEFAULT_GRAPH, GRAPH_PATTERN, GRAPH_RULE
from fyke_server.storage.ledger import Partition, Rejected

# A Debezium change may have the field in its row, or beside the row.
_IN_CHANGES = [f"{outer}{row}" for outer in ("", "payload.") for row in ("after.", "before.", "")]


class RoutedDecoder(Decoder):
    """Wraps the decoder of one partition, and names the graph of each step that it makes."""

    def __init__(
        self,
        inner: Decoder,
        choice: GraphChoice,
        mapping: Mapping | None,
        logged: dict[str, ByPartition],
    ) -> None:
        """`logged` is each graph's progress. No graph is given a record that it has already."""
        self._inner, self._choice, self._mapping, self._logged = inner, choice, mapping, logged

    def add(self, partition: Partition, records: Records) -> Decoded | None:
        names, values = self._names(records)
        decoded = self._inner.add(partition, replace(records, values=values))
        if decoded is None:
            return None
        offsets, numbers = decoded.places[partition][1], np.asarray(records.numbers)
        names = names.gather(numbers.searchsorted(offsets))
        is_named = names.str.contains(GRAPH_PATTERN).fill_null(False)
        rejected = decoded.rejected + [
            Rejected(*partition, int(offsets[step]), self._choice.field, _cause(names[step]), None)
            for step in (~is_named).arg_true()
        ]
        rejected = [
            record._replace(value=records.values[int(numbers.searchsorted(record.offset))])
            for record in sorted(rejected, key=lambda record: record.offset)
        ]
        names = names.set(~is_named, DEFAULT_GRAPH)
        is_new = np.ones(len(offsets), bool)
        for name in names.unique():
            had = self._logged.get(name, {}).get(partition)
            if had and offsets[0] < had.applied.stop:
                is_new &= ~((names == name).to_numpy() & had.applied.has(offsets))
        steps = np.flatnonzero(is_named.to_numpy() & is_new)
        places = {partition: (np.arange(len(steps)), offsets[steps])}
        graphs = names.gather(steps).to_numpy().astype(np.bytes_)
        return Decoded(decoded.events.take(steps), places, rejected, graphs)

    def finish(self) -> None:
        self._inner.finish()

    def _names(self, records: Records) -> tuple[pl.Series, Sequence[bytes | None]]:
        """Return each record's graph, and the values to pass on to the inner decoder."""
        field, mapping, values = self._choice.field, self._mapping, records.values
        if field is None:
            return pl.repeat(self._choice.name, len(records), eager=True), values
        if context := records.context({field}):
            return ObjectFields([{}] * len(records), Mapping(), context).text(field), values
        objects, faults = read_objects(values, mapping or Mapping())
        fields = ObjectFields(objects, Mapping(), {})
        places = _IN_CHANGES if mapping and mapping.format == "debezium" else [""]
        names = pl.select(pl.coalesce(pl.lit(fields.text(at + field)) for at in places)).to_series()
        top = field.partition(".")[0]
        if mapping is None and top not in Event.__struct_fields__:  # Events forbid it.
            count = len(objects)
            list(map(dict.pop, objects, [top] * count, [None] * count))
            stripped: list[bytes | None] = list(map(msgspec.json.encode, objects))
            for row in faults:
                stripped[row] = values[row]
            return names, stripped
        return names, values


def _cause(name: str | None) -> str:
    if name is None:
        return "the record does not name its graph"
    return f"{excerpt(name)} is no graph: its {GRAPH_RULE}"
