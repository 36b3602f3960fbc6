"""Shorthand for tests that follow one query, named `q`, through a few events."""

from fyke import Engine


def edge(pair, op="insert", **props):
    return {"op": op, "src": pair[0], "dst": pair[1], "props": props}


def standing(query, *events, **fields):
    engine = Engine()
    engine.register("q", query, **fields)
    engine.apply(events)
    return engine


def changed(engine, event):
    return [(change.diff, *change.row.values()) for change in engine.apply(event)]
