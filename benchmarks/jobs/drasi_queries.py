"""The jobs' queries in the Cypher that Drasi runs. Each returns its key's columns.

In drasi-lib 0.3.0, a path of several lengths runs as one hop, so it becomes a query for each
length. `count(DISTINCT …)` and `NOT EXISTS` are refused, so they become two groupings, and an
OPTIONAL MATCH or a count. `impact` needs a path of any length, and has no form.
A test of one element is written inside the pattern, where it can cut the search short.
"""

from itertools import pairwise


def chain(first: str, kind: str, test: str, middle: str, last: str, length: int) -> str:
    nodes = [f"(n{hop}:{middle})" for hop in range(1, length)] + [f"({last})"]
    hops = (f"-[e{hop}:{kind} WHERE e{hop}.{test}]->{node}" for hop, node in enumerate(nodes))
    return f"({first}){''.join(hops)}"


def in_order(length: int) -> list[str]:
    return [f"e{earlier}.ts < e{later}.ts" for earlier, later in pairwise(range(length))]


def ring(length: int) -> str:
    # Drasi does not close a pattern that ends where it began, so the ids must say so.
    path = chain("a:Account", "TRANSFER", "amount >= 5000", "Account", "z:Account", length)
    tests = ["a.id = z.id", *in_order(length)]
    for hop in range(1, length):
        tests += [f"e{hop}.amount >= 0.9 * e0.amount", f"e{hop}.amount <= e0.amount"]
    return f"MATCH {path} WHERE {' AND '.join(tests)} RETURN a.id AS account"


def lateral(length: int) -> str:
    path = chain("a:Flagged", "SESSION", "approved = false", "Host", "z:Critical", length)
    tests = " AND ".join(in_order(length))
    return f"MATCH {path} WHERE {tests} RETURN a.id AS entry, z.id AS target"


def control(length: int) -> str:
    path = chain("a:Sanctioned", "OWNS", "percent > 50", "Firm", "z:Customer", length)
    return f"MATCH {path} RETURN a.id AS owner, z.id AS customer"


SCATTER_GATHER = """
MATCH (a:Account)-[t:TRANSFER WHERE t.amount >= 5000]->(m:Account)-[u:TRANSFER]->(z:Account)
WHERE t.ts < u.ts
  AND u.amount >= 0.9 * t.amount AND u.amount <= t.amount AND a.id <> z.id
WITH a.id AS source, z.id AS collector, m.id AS mule, count(u) AS paths
WITH source, collector, sum(CASE WHEN paths > 0 THEN 1 ELSE 0 END) AS mules
WHERE mules >= 5
RETURN source, collector
"""
SPRAY = """
MATCH (t:Account)<-[f:FAILED]-(s:Address {gateway: false})-[ok:LOGGED_IN]->(a:Account)
WHERE f.ts < ok.ts
WITH s.id AS source, a.id AS account, t.id AS tried, count(f) AS failures
WITH source, account, sum(CASE WHEN failures > 0 THEN 1 ELSE 0 END) AS accounts
WHERE accounts >= 10
RETURN source, account
"""
SILENCE = """
MATCH (s:Service)
OPTIONAL MATCH (s)-[h:HEARTBEAT]->(m:Monitor)
WITH s, h
WHERE h IS NULL
RETURN s.id AS service
"""
# A sum is a float there, and `known = 0` is false of 0.0.
SUGGESTIONS = """
MATCH (a:Person)-[:FOLLOWS]->(f:Person)-[:JUST_FOLLOWED]->(z:Person),
  (a)-[:FOLLOWS]->(k:Person)
WHERE a.id <> z.id
WITH a.id AS you, z.id AS pick,
  sum(CASE WHEN k.id = f.id THEN 1 ELSE 0 END) AS friends,
  sum(CASE WHEN k.id = z.id THEN 1 ELSE 0 END) AS known
WHERE friends >= 3 AND known < 1
RETURN you, pick
"""
QUERIES = {
    "rings": [ring(length) for length in (3, 4, 5)],
    "scatter-gather": [SCATTER_GATHER],
    "spray": [SPRAY],
    "lateral-movement": [lateral(length) for length in (2, 3, 4)],
    "silence": [SILENCE],
    "suggestions": [SUGGESTIONS],
    "control": [control(length) for length in (1, 2, 3, 4, 5)],
}
