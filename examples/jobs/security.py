"""A password spray that works, and an intruder who moves from host to host.

One address fails to log in to ten accounts within a quarter of an hour, and then gets into one.
Office gateways do that all day, and are left out. Elsewhere, someone on a host that the antivirus
has flagged reaches a critical one within the hour, by sessions that no ticket approves.
"""

from itertools import pairwise

from examples.jobs.streams import HOUR, MINUTE, SECOND, SHORTEST, START, Draws, Stream

SPRAY = """
MATCH (tried:Account)<-[failure:FAILED]-(source:Address)-[success:LOGGED_IN]->(account:Account)
WHERE NOT source:Gateway AND failure.ts < success.ts
WITH source, account, count(DISTINCT tried) AS accounts
WHERE accounts >= $accounts
RETURN source, account, accounts
"""
LATERAL = """
MATCH (entry:Flagged)-[hops:SESSION*2..4]->(target:Critical)
WHERE increasing([s IN hops | s.ts]) AND none(s IN hops WHERE s.approved)
RETURN entry, target, size(hops) AS sessions
"""
QUERIES = {
    "spray": {
        "query": SPRAY,
        "params": {"accounts": 10},
        "window": "15m",
        "key": ["source", "account"],
    },
    "lateral-movement": {"query": LATERAL, "window": "1h", "key": ["entry", "target"]},
}
SPAN = 8 * HOUR
PATH_LENGTHS = {"2": 2, "3": 3, "4": 4, "long": 5, "disordered": 3, "approved": 3, "slow": 2}


def generate(length: int, seed: int = 0) -> Stream:
    length = max(length, SHORTEST)
    draws, stream = Draws(seed), Stream()
    accounts, addresses, desks, servers = length // 25, length // 50, length // 40, length // 100
    gateways = 1 + addresses // 500
    for rank in range(accounts):
        stream.node(START, f"account{rank}", "Account")
    for rank in range(addresses):
        stream.node(START, f"address{rank}", "Address", *["Gateway"] * (rank < gateways))
    for rank in range(servers):
        stream.node(START, f"server{rank}", "Host", *["Critical"] * (rank % 10 == 3))
    for rank in range(desks):
        stream.node(START, f"desk{rank}", "Host", *["Flagged"] * (rank % 50 == 7))
    sprays = draws.plots(length, SPAN, ["case", "few", "one account", "early", "slow"])
    for number, (ts, kind) in enumerate(sprays):
        targets = [f"account{rank}" for rank in draws.sample(range(accounts), 13)]
        plant_spray(stream, ts, kind, f"address{addresses + number}", targets)
    cast = (f"desk{rank}" for rank in draws.cast(desks) if rank % 50 != 7)
    for ts, kind in draws.plots(length, SPAN, list(PATH_LENGTHS)):
        hosts = [next(cast) for _ in range(PATH_LENGTHS[kind])]
        plant_path(stream, ts, kind, [*hosts, f"server{draws.randrange(3, servers, 10)}"])
    for ts in draws.times(length - len(stream.events), SPAN):
        if draws.random() < 0.6:
            # Anyone may be behind a gateway. Any other address serves up to six accounts.
            rank = draws.skewed(addresses)
            account = draws.randrange(accounts) if rank < gateways else 2 * rank + draws.skewed(6)
            kind = "FAILED" if draws.random() < 0.1 else "LOGGED_IN"
            stream.edge(ts, f"address{rank}", kind, f"account{account % accounts}")
        else:
            # A critical host is entered only on a ticket. Half of the other sessions have none.
            pool, size = ("desk", desks) if draws.random() < 0.7 else ("server", servers)
            src, rank = f"{pool}{draws.skewed(size)}", draws.skewed(servers, 3)
            approved = rank % 10 == 3 or draws.random() < 0.5
            stream.edge(ts, src, "SESSION", f"server{rank}", approved=approved)
    stream.sort()
    return stream


def plant_spray(stream: Stream, ts: int, kind: str, source: str, accounts: list[str]) -> None:
    victim, *others = accounts
    tried = {"few": others[:9], "one account": [victim] * 12}.get(kind, others)
    gap = 2 * MINUTE if kind == "slow" else 20 * SECOND
    stream.node(ts, source, "Address")
    for number, account in enumerate(tried):
        stream.edge(ts + gap * number, source, "FAILED", account)
    stream.edge(ts + gap * (5 if kind == "early" else len(tried)), source, "LOGGED_IN", victim)
    if kind == "case":
        stream.cases.append(("spray", source, victim))


def plant_path(stream: Stream, ts: int, kind: str, hosts: list[str]) -> None:
    gap = 61 * MINUTE if kind == "slow" else 7 * MINUTE
    order = [0, 2, 1] if kind == "disordered" else range(len(hosts))
    stream.node(ts, hosts[0], "Host", "Flagged")
    for hop, (src, dst) in enumerate(pairwise(hosts)):
        approved = kind == "approved" and hop == 1
        stream.edge(ts + gap * order[hop], src, "SESSION", dst, approved=approved)
    if kind.isdigit():
        stream.cases.append(("lateral-movement", hosts[0], hosts[-1]))
