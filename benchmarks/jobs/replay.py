"""Feed a stream to an engine as JSON Lines, and time it."""

import time
from collections import Counter
from dataclasses import dataclass, field

import click
import msgspec

from examples.jobs.alerts import Case, alerts, engine_with
from fyke import Change, Engine, EventBatch
from fyke.rows.blocks import ChangeBlock, changes_of

CALL = 1000
CALLS_A_TURN = 50  # Enough that refilling the CPU's cache is a small part of a turn.


@dataclass
class Run:
    engine: Engine
    decoding_seconds: float = 0
    engine_seconds: float = 0
    outputs: list[list[ChangeBlock]] = field(default_factory=list)

    def take(self, call: bytes) -> None:
        began = time.perf_counter()
        batch = EventBatch.from_json(call)
        decoded = time.perf_counter()
        self.outputs.append(self.engine.advance(batch))
        self.engine_seconds += time.perf_counter() - decoded
        self.decoding_seconds += decoded - began

    @property
    def changes(self) -> list[Change]:
        return [change for blocks in self.outputs for change in changes_of(blocks)]

    @property
    def seconds(self) -> float:
        return self.decoding_seconds + self.engine_seconds


def calls_of(events: list[dict]) -> list[bytes]:
    encode = msgspec.json.Encoder().encode_lines
    return [encode(events[at : at + CALL]) for at in range(0, len(events), CALL)]


def replay(calls: list[bytes], *rivals: dict[str, dict]) -> list[Run]:
    """An engine for each set of queries. They take turns, so that a slow spell hits all alike."""
    for queries in rivals:
        # A first call on a spare engine keeps what a process does only once out of the time.
        engine_with(queries).advance(EventBatch.from_json(calls[0]))
    runs = [Run(engine_with(queries)) for queries in rivals]
    for first in range(0, len(calls), CALLS_A_TURN):
        for run in runs:
            for call in calls[first : first + CALLS_A_TURN]:
                run.take(call)
    for run in runs:
        for name in run.engine.queries():
            run.engine.count(name)  # Raises if the query was suspended on the way.
    return runs


def check_alerts(queries: dict[str, dict], run: Run, cases: list[Case]) -> None:
    raised = Counter(case for case, _ in alerts(queries, run.changes))
    planted = Counter(case for case in cases if case[0] in queries)
    if raised != planted:
        raise click.ClickException(
            f"the alerts are not the planted cases: missed {list(planted - raised)[:5]}, "
            f"and not planted {list(raised - planted)[:5]}"
        )
