"""Decode a topic whose records go through a mapping, each as one step."""

from dataclasses import replace

import polars as pl

from fyke import EventError
from fyke.problems import Problems
from fyke_server.config.settings import Settings
from fyke_server.connectors.sources.decoding import Decoded, Decoder, check, decoded, within_limit
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.mapper import Mapper
from fyke_server.ingest.records import Records
from fyke_server.storage.ledger import Partition


class MappedDecoder(Decoder):
    def __init__(self, topic: str, settings: Settings, problems: Problems) -> None:
        self._mapper, self._settings = mapper_of(topic, settings, problems), settings

    def add(self, partition: Partition, records: Records) -> Decoded:
        frame, errors = map_records(self._mapper, records, self._settings)
        steps = frame.select(self._mapper.step).to_series()
        rows = steps.is_not_null().arg_true().cast(pl.Int64).to_numpy()
        events, invalid = check(steps.drop_nulls().cast(pl.Binary).to_list(), self._settings)
        errors |= {int(rows[index]): error for index, error in invalid.items()}
        return decoded(partition, records, events, rows, errors)

    def finish(self) -> None:
        self._mapper.coverage.finish()


def mapper_of(topic: str, settings: Settings, problems: Problems) -> Mapper:
    name = settings.mapped_topics[topic]
    return Mapper(settings.mappings[name], coverage=Coverage(problems, name))


def map_records(
    mapper: Mapper, records: Records, settings: Settings
) -> tuple[pl.DataFrame, dict[int, EventError]]:
    values, refused = within_limit(records.values, settings)
    frame, faults = mapper.map(replace(records, values=values))
    return frame, {row: EventError(cause) for row, cause in faults.items()} | refused
