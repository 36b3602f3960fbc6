"""Patterns that a search in a poor order would spend long on, where a graph has hubs."""

_PATTERNS = {
    "triangle": "(a)-[:R]->(b)-[:R]->(c)-[:R]->(a)",
    "undirected triangle": "(a)--(b)--(c)--(a) WHERE a < b AND b < c",
    "4-cycle": "(a)-[:R]->(b)-[:R]->(c)-[:R]->(d)-[:R]->(a)",
    "diamond": "(a)-[:R]->(b)-[:R]->(d), (a)-[:R]->(c)-[:R]->(d)",
    "diamond with a chord": "(a)-[:R]->(b)-[:R]->(d), (a)-[:R]->(c)-[:R]->(d), (b)-[:R]->(c)",
    "path through a hub": "(a:Shop)-[:R]->(b)-[:R]->(c:Shop)",
    "star": "(a:Flagged)-[:R]->(b), (c:Shop)-[:R]->(b), (b)-[:S]->(d:Shop)",
    "rare label at both ends": "(a:Flagged)-[:R]->(b)-[:R]->(c)-[:R]->(d:Flagged)",
    "rare label at the far end": "(a)-[:R]->(b)-[:R]->(c)-[:R]->(a), (c)-[:R]->(d:Flagged)",
    "condition at the far end": "(a:Shop)-[:S]->(b)-[:R]->(c)-[:R]->(d) WHERE d.score = 999",
}
# For the generated graph and wiki-Vote.
LABELLED = {name: {"query": f"MATCH {text}"} for name, text in _PATTERNS.items()}

_RING = "(a)-[t:TRANSFER]->(b)-[u:TRANSFER]->(c)-[v:TRANSFER]->"
_TRANSFERS = {
    "triangle": f"{_RING}(a)",
    "triangle in time order": f"{_RING}(a) WHERE t.ts < u.ts AND u.ts < v.ts",
    "4-cycle of large amounts": (
        f"{_RING}(d)-[w:TRANSFER]->(a) WHERE t.amount > 5e6 AND u.amount > 5e6"
        " AND v.amount > 5e6 AND w.amount > 5e6"
    ),
    "cycles of 3 to 5 in time order": (
        "(a:Account)-[hops:TRANSFER*3..5]->(a) WHERE increasing([t IN hops | t.ts])"
    ),
    "diamond in time order": (
        "(a)-[t:TRANSFER]->(b)-[u:TRANSFER]->(d), (a)-[v:TRANSFER]->(c)-[w:TRANSFER]->(d)"
        " WHERE b < c AND t.ts < u.ts AND v.ts < w.ts"
    ),
    "passed on within a day": (
        "(a)-[t:TRANSFER]->(b)-[u:TRANSFER]->(c)"
        " WHERE t.ts < u.ts AND u.ts < t.ts + duration('P1D') AND u.amount <= t.amount"
    ),
    "star": (
        "(a)-[t:TRANSFER]->(b), (c)-[u:TRANSFER]->(b), (b)-[v:TRANSFER]->(d)"
        " WHERE t.amount > 9e6 AND u.amount > 9e6 AND t.ts < u.ts AND u.ts < v.ts"
    ),
    "condition at the far end": (
        f"{_RING}(d:Account {{blocked: true}}) WHERE t.ts < u.ts AND u.ts < v.ts"
    ),
}
FINBENCH = {name: {"query": f"MATCH {text}"} for name, text in _TRANSFERS.items()} | {
    "4-cycle in a window": {"query": f"MATCH {_RING}(d)-[:TRANSFER]->(a)", "window": "90d"}
}
