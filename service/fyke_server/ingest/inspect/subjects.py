"""A subject is the file or topic under inspection. Try mappings on its sample."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fyke.errors import FykeError
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files.events import read_events
from fyke_server.ingest.inspect import samples
from fyke_server.ingest.inspect.proposals import Proposal, UnsureError, propose, propose_for_changes
from fyke_server.ingest.inspect.samples import SAMPLE_RECORDS, Sample
from fyke_server.ingest.mapping.mapper import Mapper, topic_fault
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.records import Records
from fyke_server.ingest.text import TextFile


@dataclass
class Trial:
    """What a mapping made of a sample. `refusal` would stop a load, or reject most of a topic."""

    events: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    refusal: str | None = None


class Subject(NamedTuple):
    name: str
    sample: Sample
    try_mapping: Callable[[Mapping], Trial]
    encoding: str | None = None  # The file's encoding, if that had to be guessed.

    def checked_proposal(self, given: Mapping) -> tuple[Proposal, Trial]:
        """Find a mapping that, with the `given` keys, loads the sample. Raises `UnsureError`."""
        first: UnsureError | None = None
        for proposal in self._proposals(given):
            if self.encoding:
                remark = f"The text is not UTF-8. Check that it reads well as {self.encoding}."
                keys = proposal.keys | {"encoding": self.encoding}
                proposal = proposal._replace(keys=keys, remarks=[*proposal.remarks, remark])
            trial = self.try_mapping(Mapping(**proposal.keys).overlaid(given))
            if not (cause := trial.refusal or self._shortfall(proposal, trial)):
                return proposal, trial
            cause = f"the likeliest reading does not load the first records: {cause}"
            first = first or UnsureError(cause, [proposal.keys])
        assert first, "there is always a proposal to try"
        raise first

    def _proposals(self, given: Mapping) -> list[Proposal]:
        if self.sample.kind == "debezium":
            return [propose_for_changes(self.sample)]
        if self.sample.kind in ("events", "declared") or not self.sample.shown:
            remark = "Some rows with no time repeat a pair, so `parallel` keeps them all."
            return [Proposal({}, []), Proposal({"parallel": True}, [remark])]
        if not self.sample.rows:
            raise UnsureError("none of the first records can be read")
        return [propose(self.sample, self.name, given)]

    def _shortfall(self, proposal: Proposal, trial: Trial) -> str | None:
        if self.sample.kind not in ("table", "declared"):
            from fyke.events import decoding  # numba is slow to load, and a row is always valid.

            _, errors = decoding.from_records([event.encode() for event in trial.events])
            if len(errors) > (len(trial.events) // 2 if self.sample.is_topic else 0):
                return f"an event is invalid: {errors[min(errors)]}"
        if self.sample.kind in ("table", "json") and not self.sample.is_topic:
            expected = len(self.sample.rows) - proposal.spared
            if len(trial.events) < expected:
                return f"they make {len(trial.events):,} events, not {expected:,}"
        return None


def of_file(path: str, mapping: Mapping) -> Subject:
    guessed = None if mapping.encoding else samples.encoding_of(path)
    with TextFile(path) as file:
        sample = samples.of_file(file, Mapping(encoding=guessed).overlaid(mapping))
    name = "" if path == "-" else Path(path).name.partition(".")[0]
    return Subject(name, sample, partial(_try_on_file, file.name, sample.text), guessed)


def of_records(topic: str, blocks: list[Records], mapping: Mapping) -> Subject:
    sample = samples.of_records(topic, blocks, mapping)
    return Subject(topic.rpartition(".")[2], sample, partial(_try_on_topic, blocks))


def _try_on_file(name: str, text: str, mapping: Mapping) -> Trial:
    trial = Trial()
    mapping = mapping.model_copy(update={"encoding": None, "sort_by_time": False})
    with TextFile(name, text.encode()) as file:
        try:
            for chunk in read_events(file, mapping=mapping, say=trial.remarks.append):
                trial.events.extend(filter(str.strip, chunk.json_lines.decode().split("\n")))
                if len(trial.events) >= SAMPLE_RECORDS:
                    break
        except InputError as error:
            trial.refusal = str(error)
    return trial


def _try_on_topic(blocks: list[Records], mapping: Mapping) -> Trial:
    if not mapping.given or mapping.format == "events":
        values = (value for records in blocks for value in records.values if value)
        return Trial([value.decode(errors="backslashreplace") for value in values])
    if fault := mapping.conflict() or topic_fault(mapping):
        raise FykeError(fault)
    trial, mapper = Trial(), Mapper(mapping)
    for records in blocks:
        rows, faults = mapper.map(records)
        trial.events.extend(rows.select(mapper.step).to_series().drop_nulls())
        for row, cause in sorted(faults.items()):
            trial.remarks.append(f"{records.origin}{records.numbers[row]}: {cause}")
    if len(trial.remarks) > len(trial.events):
        trial.refusal = trial.remarks.pop(0)
    return trial
