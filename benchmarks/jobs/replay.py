"""Feed a stream to an engine as JSON Lines, and time it."""

import time
from collections import Counter
from dataclasses import dataclass

import click
import msgspec

from examples.jobs.alerts import Case, alerts, engine_with
from fyke import Change, EventBatch
from fyke.rows.blocks import changes_of

CALL = 1000


@dataclass
class Run:
    decoding_seconds: float
    engine_seconds: float
    changes: list[Change]

    @property
    def seconds(self) -> float:
        return self.decoding_seconds + self.engine_seconds


def calls_of(events: list[dict]) -> list[bytes]:
    encode = msgspec.json.Encoder().encode_lines
    return [encode(events[at : at + CALL]) for at in range(0, len(events), CALL)]


def replay(queries: dict[str, dict], calls: list[bytes]) -> Run:
    # A first call on a spare engine keeps what a process does only once out of the time.
    engine_with(queries).advance(EventBatch.from_json(calls[0]))
    engine, run, outputs = engine_with(queries), Run(0, 0, []), []
    for call in calls:
        began = time.perf_counter()
        batch = EventBatch.from_json(call)
        decoded = time.perf_counter()
        outputs.append(engine.advance(batch))
        run.engine_seconds += time.perf_counter() - decoded
        run.decoding_seconds += decoded - began
    for name in queries:
        engine.count(name)  # Raises if the query was suspended on the way.
    run.changes = [change for blocks in outputs for change in changes_of(blocks)]
    return run


def check_alerts(queries: dict[str, dict], run: Run, cases: list[Case]) -> None:
    raised = Counter(case for case, _ in alerts(queries, run.changes))
    planted = Counter(case for case in cases if case[0] in queries)
    if raised != planted:
        raise click.ClickException(
            f"the alerts are not the planted cases: missed {list(planted - raised)[:5]}, "
            f"and not planted {list(raised - planted)[:5]}"
        )
