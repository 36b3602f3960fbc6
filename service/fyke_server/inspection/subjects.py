"""A file or a topic under inspection: its sample, and what a mapping would make of that."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fyke.errors import FykeError
from fyke_server.formats import InputError, TextFile, read_events
from fyke_server.formats.mapped.mapper import Mapper
from fyke_server.formats.mapping import Mapping
from fyke_server.formats.records import Records
from fyke_server.formats.roles import is_header
from fyke_server.inspection import samples
from fyke_server.inspection.samples import SAMPLE_RECORDS, Sample
from fyke_server.settings import Settings


class Trial(NamedTuple):
    events: list[str]
    remarks: list[str]


class Subject(NamedTuple):
    name: str
    sample: Sample
    try_mapping: Callable[[Mapping], Trial]

    def reads_with(self, mapping: Mapping) -> bool:
        """Whether it says for itself what its records mean."""
        sample = self.sample
        if sample.kind != "table":
            return sample.kind == "events"
        if sample.has_header and sample.rows:
            return is_header(list(sample.rows[0]), mapping)
        return bool(self.try_mapping(mapping).events)


def of_file(path: str, mapping: Mapping) -> Subject:
    with TextFile(path) as file:
        if file.suffix == ".parquet":
            top, sample = "", samples.of_parquet(path, mapping)
        else:
            top = samples.top_of(file, mapping)
            sample = samples.of_text(file.name, file.suffix, top, mapping)
    name = "" if path == "-" else Path(path).name.partition(".")[0]
    return Subject(name, sample, partial(_try_on_file, file.name, top))


def of_topic(topic: str, mapping: Mapping, settings: Settings) -> Subject:
    from fyke_server.sources.replay import reading  # Kafka's client is slow to import.

    blocks: list[Records] = []
    with reading(replace(settings, topics=(topic,))) as stretch:
        while stretch.unread() and (room := SAMPLE_RECORDS - sum(map(len, blocks))) > 0:
            blocks += [records.part(0, room) for _, records in stretch.fetch(set())]
    name = topic.rpartition(".")[2]
    return Subject(name, samples.of_records(blocks, mapping), partial(_try_on_topic, blocks))


def _try_on_file(name: str, top: str, mapping: Mapping) -> Trial:
    trial = Trial([], [])
    changes: dict[str, object] = {"encoding": None, "sort_by_time": False}
    changes |= {"skip_bad_rows": True} if mapping.given else {}
    with TextFile(name, top.encode()) as file:
        chunks = read_events(
            file, mapping=mapping.model_copy(update=changes), say=trial.remarks.append
        )
        try:
            for chunk in chunks:
                trial.events.extend(filter(str.strip, chunk.json_lines.decode().split("\n")))
                if len(trial.events) >= SAMPLE_RECORDS:
                    break
        except InputError as error:
            trial.remarks.append(str(error))
    return trial


def _try_on_topic(blocks: list[Records], mapping: Mapping) -> Trial:
    if not mapping.given or mapping.format == "events":
        values = (value for records in blocks for value in records.values if value)
        return Trial([value.decode(errors="backslashreplace") for value in values], [])
    if fault := mapping.conflict() or mapping.topic_fault():
        raise FykeError(fault)
    trial, mapper = Trial([], []), Mapper(mapping)
    for records in blocks:
        rows, faults = mapper.map(records)
        trial.events.extend(rows.select(mapper.step).to_series().drop_nulls())
        trial.remarks.extend(_placed(records, faults))
    return trial


def _placed(records: Records, faults: dict[int, str]) -> Iterator[str]:
    for row, cause in sorted(faults.items()):
        yield f"{records.origin}{records.numbers[row]}: {cause}"
