"""`Engine.apply` on one event, with one query standing, against `json.loads` on that event."""

import json
import random
import time
from collections.abc import Callable

import click

from fyke import Engine

QUERY = "MATCH (a)-[t:PAID]->(b) WHERE t.amount >= 1000 RETURN a, b, t.amount AS amount"
AMOUNTS = {"Gives a change": range(1000, 2000), "Gives no change": range(1000)}
EVENTS, ACCOUNTS = 20_000, 5_000


def measure(rounds: int) -> list[dict]:
    return [_compare(case, amounts, rounds) for case, amounts in AMOUNTS.items()]


def _compare(case: str, amounts: range, rounds: int) -> dict:
    chance = random.Random(1)
    events = [
        {
            "src": f"a{chance.randrange(ACCOUNTS)}",
            "dst": f"a{chance.randrange(ACCOUNTS)}",
            "type": "PAID",
            "id": f"t{number}",
            "props": {"amount": chance.choice(amounts)},
        }
        for number in range(EVENTS)
    ]
    texts = [json.dumps(event) for event in events]
    _check(events)
    runs = []
    for _ in range(rounds):
        engine = _engine()
        runs.append((_mean_seconds(engine.apply, events), _mean_seconds(json.loads, texts)))
    apply, loads = map(min, zip(*runs, strict=True))
    click.echo(f"{case}: {apply * 1e6:.1f} µs to apply, {loads * 1e6:.1f} µs to decode")
    return {"case": case, "apply": apply, "loads": loads}


def _engine() -> Engine:
    engine = Engine()
    engine.register("large", QUERY)
    return engine


def _check(events: list[dict]) -> None:
    """A run of its own, since keeping the answers would put the garbage collector on the clock."""
    engine = _engine()
    for event in events:
        row = {"a": event["src"], "b": event["dst"], "amount": event["props"]["amount"]}
        found = [(change.diff, change.row) for change in engine.apply(event)]
        if found != ([(1, row)] if row["amount"] >= 1000 else []):
            raise click.ClickException(f"{event} gave {found}")


def _mean_seconds(call: Callable, arguments: list) -> float:
    started = time.perf_counter()
    for argument in arguments:
        call(argument)
    return (time.perf_counter() - started) / len(arguments)
