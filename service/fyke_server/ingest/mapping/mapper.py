"""Turn a block of records into events, as a mapping says."""

from dataclasses import replace

import polars as pl

from fyke.errors import json_cause
from fyke_server.ingest.errors import MappingError
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.debezium import Changes
from fyke_server.ingest.mapping.objects import (
    ObjectFields,
    ProjectingDecoder,
    TooManyFieldsError,
    can_project,
    read_objects,
)
from fyke_server.ingest.mapping.rules import compile_rules
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.mapping.values import read_times
from fyke_server.ingest.mapping.writing import IdAssigner, as_step, step_of, write_all
from fyke_server.ingest.records import Records

Mapped = tuple[pl.DataFrame, dict[int, str]]


class Mapper:
    """Applies one mapping. What a record becomes never depends on the others in its block."""

    def __init__(
        self, mapping: Mapping, ids: IdAssigner | None = None, coverage: Coverage | None = None
    ) -> None:
        self._ids, self.coverage = ids, coverage or Coverage()
        self.mapping = mapping.model_copy(update={"decimal": mapping.decimal or "."})
        self._rules = compile_rules(mapping)
        self._named = {name for rule in self._rules for name in rule.fields() + rule.casts}
        is_debezium = mapping.format == "debezium"
        self._changes = Changes(self.mapping, self._rules, self.coverage) if is_debezium else None
        needs_all = any(rule.takes_the_rest or rule.each for rule in self._rules)
        may_project = not needs_all and can_project(self._named)
        self._projection = ProjectingDecoder(self._named) if may_project else None
        self.step = as_step(pl.col("events")) if is_debezium else step_of(self._rules)

    def map(self, records: Records) -> Mapped:
        """Return a row for each record, with null `events` if it makes none, and the faults."""
        try:
            rows, faults = self._map(records)
        except (TooManyFieldsError, RecursionError) as error:
            if half := len(records) // 2:
                first, faults = self.map(records.part(0, half))
                second, later = self.map(records.part(half, len(records)))
                faults |= {half + row: cause for row, cause in later.items()}
                return pl.concat([first, second]), faults
            # A record that could just be decoded may be nested too deeply to be encoded again.
            cause = json_cause(error) if isinstance(error, RecursionError) else str(error)
            rows, faults = self._map(replace(records, values=[b"-"]))[0], {0: cause}
        return rows.with_columns(rows["events"].scatter(sorted(faults), None)), faults

    def _map(self, records: Records) -> Mapped:
        context = records.context(self._named)
        if self._changes:
            return self._changes.map(records, context)
        if self._projection and self.mapping.format != "delimited":
            objects, columns, faults = self._projection.read(records.values)
            context = columns | context
        else:
            objects, faults = read_objects(records.values, self.mapping)
        fields = ObjectFields(objects, self.mapping, context)
        fields.faults, fields.coverage = faults, self.coverage
        places = None
        if self.mapping.parallel and not self._ids:
            places = records.origin + pl.Series(records.numbers, dtype=pl.Int64).cast(pl.String)
        return write_all(self._rules, fields, places, self._ids), fields.faults


def topic_fault(mapping: Mapping) -> str | None:
    """Return why the mapping could read no record of a topic, which has no header."""
    if mapping.format == "delimited" and not mapping.columns:
        return "delimited records need --columns"
    if mapping.columns and mapping.format != "delimited":
        return "with --columns, give --format delimited"
    try:
        read_times(pl.Series(["1"]), mapping)
    except MappingError as error:
        return str(error)
    return None
