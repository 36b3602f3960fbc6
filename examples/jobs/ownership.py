"""A customer that a sanctioned owner controls.

Control passes down any stake of more than half, through up to five links. A bank must know as soon
as such a chain joins a sanctioned owner to a customer, whichever comes last: the listing, the
purchase of a shell company, or a stake that creeps past half.
"""

from collections import defaultdict
from itertools import pairwise

from examples.jobs.streams import DAY, SHORTEST, START, Draws, Stream

CONTROL = """
MATCH (owner:Sanctioned)-[stakes:OWNS*1..5]->(customer:Customer)
WHERE all(stake IN stakes WHERE stake.percent > 50)
RETURN owner, customer, size(stakes) AS links
"""
QUERIES = {"control": {"query": CONTROL, "key": ["owner", "customer"]}}
SPAN = 300 * DAY
LINKS = {"direct": 1, "listed": 3, "bought": 5, "raised": 2, "half": 3, "long": 6, "sold": 3}


def generate(length: int, seed: int = 0) -> Stream:
    length = max(length, SHORTEST)
    draws, stream, size = Draws(seed), Stream(), length // 6
    register = Register(size)
    for rank in range(size):
        labels = ["Sanctioned"] * sanctioned(rank) + ["Customer"] * customer(rank)
        stream.node(START, f"firm{rank}", "Firm", *labels)
    firms = size
    for ts, kind in draws.plots(length, SPAN, list(LINKS)):
        chain = [f"firm{firms + link}" for link in range(LINKS[kind] + 1)]
        firms += len(chain)
        plant_chain(stream, ts, kind, chain)
    stakes: list[tuple[int, int]] = []
    for ts in draws.times(length - len(stream.events), SPAN):
        # Six events in ten buy a stake, and the others resize or sell one.
        roll = draws.random() if stakes else 0
        if roll < 0.6:
            stakes.append((draws.skewed(size, 3), draws.randrange(size)))
        else:
            at = draws.randrange(len(stakes))
            stakes[at], stakes[-1] = stakes[-1], stakes[at]
        owner, firm = stakes[-1] if roll < 0.85 else stakes.pop()
        register.release(owner, firm)
        percent = draws.randint(1, 100) if roll < 0.85 else 0
        if percent > 50 and not register.take(owner, firm):
            percent -= 50
        stream.events.append(stake(ts, f"firm{owner}", f"firm{firm}", percent))
    stream.sort()
    return stream


def sanctioned(rank: int) -> bool:
    return rank % 200 == 20


def customer(rank: int) -> bool:
    return rank % 10 == 5


def stake(ts: int, owner: str, firm: str, percent: int) -> dict:
    edge = {"op": "replace", "src": owner, "type": "OWNS", "dst": firm, "ts": ts}
    return edge | ({"props": {"percent": percent}} if percent else {"op": "delete"})


def plant_chain(stream: Stream, ts: int, kind: str, chain: list[str]) -> None:
    links = list(pairwise(chain))
    middle = links.pop(len(links) // 2)
    for firm in chain:
        stream.node(ts, firm, "Firm", *["Customer"] * (firm == chain[-1]))
    stream.node(ts + 9 * DAY * (kind in ("listed", "sold")), chain[0], "Firm", "Sanctioned")
    stream.events += [stake(ts + DAY, *link, 100) for link in links]
    history = {"raised": [45, 51], "half": [45, 50], "sold": [80, 0]}.get(kind, [80])
    for day, percent in enumerate(history, 2):
        stream.events.append(stake(ts + day * DAY, *middle, percent))
    if kind in ("direct", "listed", "bought", "raised"):
        stream.cases.append(("control", chain[0], chain[-1]))


class Register:
    """Who controls each firm in the background, where the sanctioned control no customer."""

    def __init__(self, size: int) -> None:
        self.parent: list[int | None] = [None] * size
        self.children: dict[int, set[int]] = defaultdict(set)

    def release(self, owner: int, firm: int) -> None:
        if self.parent[firm] == owner:
            self.parent[firm] = None
            self.children[owner].remove(firm)

    def take(self, owner: int, firm: int) -> bool:
        """Give control, unless the firm has an owner, or it makes a circle or a case by chance."""
        above = [owner]
        while (parent := self.parent[above[-1]]) is not None:
            above.append(parent)
        if self.parent[firm] is not None or firm in above:
            return False
        if any(map(sanctioned, above)):
            below = [firm]
            for each in below:
                if customer(each):
                    return False
                below += self.children[each]
        self.parent[firm] = owner
        self.children[owner].add(firm)
        return True
