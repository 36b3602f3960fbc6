"""Money that comes back, and money that is split up and put together again.

A launderer sends a large sum round three to five accounts within a day, each keeping a small cut.
Another scatters a sum over several mules, who each pass nearly all of it to one collector. Honest
accounts also pay each other in circles, so it is the order and the amounts that tell.
"""

from collections import defaultdict, deque
from itertools import pairwise

from examples.jobs.streams import DAY, HOUR, MINUTE, SHORTEST, START, Draws, Stream

LARGE = 5000
RINGS = """
MATCH (account:Account)-[hops:TRANSFER*3..5]->(account)
WHERE increasing([t IN hops | t.ts])
  AND all(t IN hops WHERE t.amount >= $large)
  AND all(t IN hops WHERE 0.9 * hops[0].amount <= t.amount <= hops[0].amount)
RETURN account, size(hops) AS transfers, hops[0].amount AS amount
"""
SCATTER_GATHER = """
MATCH (source:Account)-[out:TRANSFER]->(mule:Account)-[on:TRANSFER]->(collector:Account)
WHERE out.amount >= $large AND out.ts < on.ts
  AND 0.9 * out.amount <= on.amount <= out.amount AND source <> collector
WITH source, collector, count(DISTINCT mule) AS mules, sum(on.amount) AS total
WHERE mules >= $mules
RETURN source, collector, mules, total
"""
QUERIES = {
    "rings": {"query": RINGS, "params": {"large": LARGE}, "window": "24h", "key": ["account"]},
    "scatter-gather": {
        "query": SCATTER_GATHER,
        "params": {"large": LARGE, "mules": 5},
        "window": "24h",
        "key": ["source", "collector"],
    },
}
SPAN = 10 * DAY
RING_SIZES = {"3": 3, "4": 4, "5": 5, "short": 2, "long": 6, "disordered": 4, "slow": 3, "leaky": 3}


def generate(length: int, seed: int = 0) -> Stream:
    length = max(length, SHORTEST)
    draws, stream, size = Draws(seed), Stream(), length // 20
    for rank in range(size):
        stream.node(START, f"account{rank}", "Account")
    cast = (f"account{rank}" for rank in draws.cast(size))
    for ts, kind in draws.plots(length, SPAN, list(RING_SIZES)):
        plant_ring(stream, ts, kind, [next(cast) for _ in range(RING_SIZES[kind])])
    for ts, kind in draws.plots(length, SPAN, ["case", "few", "early"]):
        plant_scatter(stream, ts, kind, [next(cast) for _ in range(6 if kind == "few" else 8)])
    planted = len(stream.events)
    # The same accounts lead in paying and being paid. One transfer in twenty is large.
    for ts in draws.times(length - planted, SPAN):
        src, dst = draws.skewed(size), draws.skewed(size, 3)
        dst = (dst + 1) % size if src == dst else dst
        amount = round(draws.lognormvariate(5.7, 1.7), 2)
        stream.edge(ts, f"account{src}", "TRANSFER", f"account{dst}", amount=amount)
    background = {event["id"] for event in stream.events[planted:]}
    stream.sort()
    break_chance_rings(stream.events, background)
    return stream


def plant_ring(stream: Stream, ts: int, kind: str, accounts: list[str]) -> None:
    gap = 13 * HOUR if kind == "slow" else 2 * HOUR
    order = [0, 2, 1, 3] if kind == "disordered" else range(len(accounts))
    kept = 0.9 if kind == "leaky" else 0.985
    for hop, (src, dst) in enumerate(pairwise([*accounts, accounts[0]])):
        stream.edge(ts + gap * order[hop], src, "TRANSFER", dst, amount=round(9500 * kept**hop, 2))
    if kind.isdigit():
        stream.cases.append(("rings", accounts[0]))


def plant_scatter(stream: Stream, ts: int, kind: str, accounts: list[str]) -> None:
    source, collector, *mules = accounts
    for number, mule in enumerate(mules):
        paid = ts + 10 * MINUTE * number
        stream.edge(paid, source, "TRANSFER", mule, amount=8000.0)
        passed = paid - HOUR if kind == "early" and number < 2 else paid + HOUR
        stream.edge(passed, mule, "TRANSFER", collector, amount=7700.0)
    if kind == "case":
        stream.cases.append(("scatter-gather", source, collector))


def break_chance_rings(events: list[dict], background: set[str]) -> None:
    """Make small the rare background transfer that would close a ring which nobody planted."""
    received: dict[str, deque[dict]] = defaultdict(deque)

    def closes(chain: list[dict]) -> bool:
        first, amounts = chain[0], [hop["props"]["amount"] for hop in chain]
        if min(amounts) < 0.9 * max(amounts):
            return False
        if len(chain) >= 3 and first["src"] == chain[-1]["dst"]:
            return True
        return len(chain) < 5 and any(
            closes([hop, *chain])
            for hop in received[first["src"]]
            if chain[-1]["ts"] - DAY < hop["ts"] < first["ts"]
        )

    for event in events:
        if event["props"].get("amount", 0) < LARGE:
            continue
        if event["id"] in background and closes([event]):
            event["props"]["amount"] = LARGE / 2
            continue
        recent = received[event["dst"]]
        recent.append(event)
        while recent[0]["ts"] <= event["ts"] - DAY:
            recent.popleft()
