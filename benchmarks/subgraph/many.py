"""A thousand selective queries against ten, on one stream of payments, with rows built.

Each payment has a value, which decides its payer, and in some cases its type or a property. A
tenth of the stream has one of ten common values, and a tenth has one of a thousand rare ones. The
ten queries watch the common values. The thousand get about as many rows in either of two ways:

    spread        each watches a rare value, so every query has rows
    concentrated  they are the ten, and 990 that watch values which never occur
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import click
import numpy as np

from benchmarks.engines import build_rows, loaded
from benchmarks.subgraph.runs import check
from fyke import Definition, EventBatch

RARE, COMMON, ABSENT = range(1000), range(1000, 1010), range(1010, 2000)
UNWATCHED = range(2000, 102_000)
EVENTS_PER_CALL = 1000


class Payments:
    """The stream, and the rows that each kind of query must find in it."""

    def __init__(self, events: int) -> None:
        rng, tenth = np.random.default_rng(1), events // 10
        values = [np.resize(RARE, tenth), np.resize(COMMON, tenth)]
        values.append(rng.integers(UNWATCHED.start, UNWATCHED.stop, events - 2 * tenth))
        self.values = rng.permutation(np.concatenate(values)).tolist()
        self.payees = rng.integers(UNWATCHED.start, UNWATCHED.stop, events).tolist()
        self.amounts = rng.permutation(events)
        self.made = Counter(self.values)
        self.two_hops: Counter[int] = Counter()
        for payer, payee in zip(self.values, self.payees, strict=True):
            self.two_hops[payer] += self.made[payee]

    def accounts(self, labelled: bool) -> Iterator[dict]:
        for value in [*RARE, *COMMON, *UNWATCHED]:
            value_labels = [f"L{value}"] if labelled and value not in UNWATCHED else []
            yield {"node": f"a{value}", "labels": ["Account", *value_labels]}

    def events(self, typed: bool) -> Iterator[dict]:
        payments = zip(self.values, self.payees, self.amounts.tolist(), strict=True)
        for number, (value, payee, amount) in enumerate(payments):
            yield {
                "src": f"a{value}",
                "dst": f"a{payee}",
                "type": f"T{value}" if typed and value not in UNWATCHED else "PAID",
                "id": number,
                "props": {"code": value, "amount": amount},
            }

    def threshold(self, value: int) -> float:
        """Distinct for each value. The ten's pass a tenth of the stream in all, as do the rare."""
        events = len(self.values)
        if value in ABSENT:
            return float(events + value)
        group = RARE if value in RARE else COMMON
        return events - 0.5 - (2 * group.index(value) + 1) * events / 10 / len(group) ** 2


class Case(NamedTuple):
    name: str
    define: Callable[[int], Definition]
    rows: Callable[[int], int]
    typed: bool = False
    labelled: bool = False
    identical: bool = False


def _cases(payments: Payments) -> list[Case]:
    def define(text: str, **params: object) -> Definition:
        return Definition(query=f"MATCH {text} RETURN a, b", params=params)

    def by_code(value: int) -> Definition:
        return define("(a)-[t:PAID]->(b) WHERE t.code = $code", code=value)

    def by_payer(value: int) -> Definition:
        text = "MATCH (a:Account)-[:PAID]->(b)-[:PAID]->(c) WHERE a.id = $who RETURN a, b, c"
        return Definition(query=text, params={"who": f"a{value}"})

    def by_amount(value: int) -> Definition:
        return define("(a)-[t:PAID]->(b) WHERE t.amount > $least", least=payments.threshold(value))

    def above(value: int) -> int:
        return int((payments.amounts > payments.threshold(value)).sum())

    made = payments.made.__getitem__
    return [
        Case("Edge type", lambda value: define(f"(a)-[:T{value}]->(b)"), made, typed=True),
        Case("Node label", lambda value: define(f"(a:L{value})-[:PAID]->(b)"), made, labelled=True),
        Case("First node of two hops", by_payer, payments.two_hops.__getitem__),
        Case("Edge property", by_code, made),
        Case("Threshold", by_amount, above),
        Case("Nothing", by_code, made, identical=True),
    ]


def measure(events: int, rounds: int) -> list[dict]:
    payments = Payments(events)
    return [row for case in _cases(payments) for row in _compare(payments, case, rounds)]


def _compare(payments: Payments, case: Case, rounds: int) -> Iterator[dict]:
    graph = _batches(list(payments.accounts(case.labelled)))
    stream = _batches(list(payments.events(case.typed)))
    if case.identical:
        watched = {"ten": [COMMON[0]] * len(COMMON), "spread": [RARE[0]] * len(RARE)}
    else:
        watched = {"ten": COMMON, "spread": RARE, "concentrated": [*COMMON, *ABSENT]}

    def run(values: Sequence[int]) -> tuple[float, int]:
        named = {f"q{place}": value for place, value in enumerate(values)}
        engine = loaded(graph, {name: case.define(value) for name, value in named.items()})
        seconds, found = build_rows(engine, stream)
        check(case.name, found, {name: case.rows(value) for name, value in named.items()})
        return seconds, sum(found.values())

    runs = [{output: run(values) for output, values in watched.items()} for _ in range(rounds)]
    best = {output: min(one[output] for one in runs) for output in watched}
    ten, ten_rows = best.pop("ten")
    for output, (thousand, rows) in best.items():
        click.echo(f"{case.name}, {output}: {ten:.3f} s for ten, {thousand:.3f} s for a thousand")
        yield {
            "case": case.name,
            "output": output,
            "events": len(payments.values),
            "ten": ten,
            "ten_rows": ten_rows,
            "thousand": thousand,
            "thousand_rows": rows,
        }


def _batches(events: list[dict]) -> list[EventBatch]:
    starts = range(0, len(events), EVENTS_PER_CALL)
    return [EventBatch.from_objects(events[at : at + EVENTS_PER_CALL]) for at in starts]
