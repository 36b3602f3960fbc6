"""A graph as a snapshot's parts, and the queries that show all that it holds."""

NODES = "MATCH (n) RETURN n, labels(n), properties(n)"
EDGES = "MATCH ()-[e]->() RETURN e, e.ts, properties(e)"


def saved(engine):
    reader, parts = engine.save(), []
    while not reader.done:
        parts.append(reader.read())
    return parts
