"""A seeded stream of payments with laundering rings planted in it, and the query that finds them.

The query knows nothing of the planting. Ordinary payments close cycles too, and some are large;
only a cycle of three large ones that starts at a company is a ring.
"""

import random
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from typing import Any

Event = dict[str, Any]

LARGE_AMOUNT = 9_000

RING_QUERY: dict[str, Any] = {
    "query": """\
MATCH (company:Company)-[p1:PAID]->(first:Person)-[p2:PAID]->(second:Person),
      (second)-[p3:PAID]->(company)
WHERE p1.amount >= $large AND p2.amount >= $large AND p3.amount >= $large
RETURN company, first, second, p1.amount AS amount""",
    "params": {"large": LARGE_AMOUNT},
}

TICKS_PER_SECOND = 10
PAYMENTS_PER_TICK = 200

_PEOPLE = 5_000
_COMPANIES = 200
_LARGE_SHARE = 0.005
_LEDGER_SIZE = 100_000  # Ids come round again and replace old payments, so memory levels off.

# Paced for reading: a ring takes three ticks to close, and stands for a second or a few.
_TICKS_BETWEEN_RINGS = 8
_TICKS_STANDING = range(10, 30)
_RINGS_PER_LASTING_RING = 3

_NAMES = ["ada", "bo", "cleo", "dev", "eli", "fay", "gus", "hana", "ivo", "jun", "kai", "lena"]
_TRADES = ["exports", "holdings", "imports", "marine", "metals", "realty", "trading", "travel"]


def payment_stream(seed: int) -> Iterator[list[Event]]:
    """Yield the events of each tick, for ever."""
    chance = random.Random(seed)
    people = [f"{chance.choice(_NAMES)}-{number:04}" for number in range(_PEOPLE)]
    companies = [f"{chance.choice(_TRADES)}-{number:03}" for number in range(_COMPANIES)]
    accounts = people + companies
    payment_numbers = count()

    planned: defaultdict[int, list[Event]] = defaultdict(list)
    planned[0] += [{"node": person, "labels": ["Person"]} for person in people]
    planned[0] += [{"node": company, "labels": ["Company"]} for company in companies]
    for tick in count():
        ring, ticks_since = divmod(tick, _TICKS_BETWEEN_RINGS)
        if ticks_since == 0:
            members = [chance.choice(companies), *chance.sample(people, 2)]
            for delay, event in _ring(chance, ring, members):
                planned[tick + delay].append(event)
        events = planned.pop(tick, [])
        for _ in range(PAYMENTS_PER_TICK):
            payer, payee = chance.sample(accounts, 2)
            payment_id = f"p{next(payment_numbers) % _LEDGER_SIZE}"
            events.append(_payment(payment_id, payer, payee, _ordinary_amount(chance)))
        yield events


def _ring(chance: random.Random, number: int, members: list[str]) -> Iterator[tuple[int, Event]]:
    """Yield a ring's events, each with the ticks that it waits."""
    amount = chance.randrange(2 * LARGE_AMOUNT, 10 * LARGE_AMOUNT, 50)
    ids = [f"r{number}-{hop}" for hop in range(len(members))]
    for hop, payer in enumerate(members):
        yield hop, _payment(ids[hop], payer, members[(hop + 1) % len(members)], amount)
        amount -= round(amount * chance.uniform(0.01, 0.04))  # Each go-between keeps a cut.
    if (number + 1) % _RINGS_PER_LASTING_RING:
        reversal = {"op": "delete", "type": "PAID", "id": chance.choice(ids)}
        yield chance.choice(_TICKS_STANDING), reversal


def _ordinary_amount(chance: random.Random) -> int:
    if chance.random() < _LARGE_SHARE:
        return chance.randrange(LARGE_AMOUNT, 10 * LARGE_AMOUNT)
    return chance.randrange(1, 500)


def _payment(payment_id: str, payer: str, payee: str, amount: int) -> Event:
    return {
        "src": payer,
        "dst": payee,
        "type": "PAID",
        "id": payment_id,
        "props": {"amount": amount},
    }
