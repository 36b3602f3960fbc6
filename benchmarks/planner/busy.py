"""Rules that compare times or amounts, on an account with a payment in and one out each minute."""

import bisect
import random
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.checks import check
from benchmarks.engines import build_rows, loaded
from benchmarks.planner.timing import in_batches, medians
from fyke import Definition, EventBatch

MINUTE, HOUR = 60_000, 3_600_000
SIZES = 4_000, 40_000  # Minutes.


class Rule(NamedTuple):
    query: str
    count: Callable[[list[dict]], int]  # Its rows, worked out from the payments.


def _times(payments: list[dict], end: str) -> list[int]:
    return [payment["ts"] for payment in payments if payment[end] == "busy"]


def _passed_on(payments: list[dict]) -> int:
    outs = _times(payments, "src")
    return sum(
        bisect.bisect_left(outs, ts + 10 * MINUTE) - bisect.bisect_right(outs, ts)
        for ts in _times(payments, "dst")
    )


def _bursts(payments: list[dict]) -> int:
    by_sender: dict[str, list[int]] = {}
    for payment in payments:
        by_sender.setdefault(payment["src"], []).append(payment["ts"])
    return sum(
        bisect.bisect_right(times, ts) - bisect.bisect_right(times, ts - HOUR) > 100
        for times in by_sender.values()
        for ts in times
    )


def _outliers(payments: list[dict]) -> int:
    amounts = [payment["props"]["amount"] for payment in payments]
    mean = sum(amounts) / len(amounts)
    return sum(amount > 2 * mean for amount in amounts)


RULES = {
    "Money that leaves within ten minutes": Rule(
        "MATCH (s)-[i]->(m)-[o]->(d) WHERE i.ts < o.ts < i.ts + 600000 RETURN i, o", _passed_on
    ),
    "A first payment to a payee": Rule(
        "MATCH (a)-[t]->(b) WHERE NOT EXISTS { (a)-[o]->(b) WHERE o.ts < t.ts } RETURN t",
        lambda payments: len({(payment["src"], payment["dst"]) for payment in payments}),
    ),
    "A burst": Rule(
        "MATCH (a)-[t]->() "
        "WHERE COUNT { (a)-[o]->() WHERE t.ts - 3600000 < o.ts <= t.ts } > 100 RETURN t",
        _bursts,
    ),
    "An outlier": Rule(
        "MATCH ()-[y]->() WITH avg(y.amount) AS m MATCH ()-[x]->() WHERE x.amount > 2 * m RETURN x",
        _outliers,
    ),
}


def payments_over(minutes: int, partners: int | None) -> list[dict]:
    """There are `partners` payers and as many payees, or else a new one for each payment."""
    rng, payments = random.Random(1), []
    for minute in range(minutes):
        partner = minute if partners is None else rng.randrange(partners)
        for delay, ends in enumerate([(f"payer{partner}", "busy"), ("busy", f"payee{partner}")]):
            props = {"amount": round(rng.lognormvariate(5, 1))}
            ts = minute * MINUTE + delay * MINUTE // 2
            payments.append(
                {"src": ends[0], "dst": ends[1], "id": len(payments), "ts": ts, "props": props}
            )
    return payments


def _run(rule: Rule, stream: list[EventBatch], expected: int) -> float:
    engine = loaded([], {"q": Definition(query=rule.query)})
    seconds, _ = build_rows(engine, stream)
    info = engine.describe("q")
    check(f"the rows of {rule.query}", info.added - info.removed, expected)
    return seconds


def report(rounds: int) -> None:
    small, large = SIZES
    print(f"\n| Rule | Partners | {2 * small:,} payments, ms | {2 * large:,}, ms | Ratio |")
    print("| --- | --- | ---: | ---: | ---: |")
    for name, rule in RULES.items():
        for partners in (1, 50, None):
            payments = {size: payments_over(size, partners) for size in SIZES}
            runs = {
                size: partial(_run, rule, in_batches(each, 1000), rule.count(each))
                for size, each in payments.items()
            }
            times = medians(runs, rounds)
            print(
                f"| {name} | {partners or 'all new'} | {1000 * times[small]:.0f} "
                f"| {1000 * times[large]:.0f} | {times[large] / times[small]:.1f} |",
                flush=True,
            )
