"""What each query's rows must be after each step, by plain loops that share no code with fyke."""

import json
from collections import Counter
from functools import cache
from itertools import pairwise
from typing import NamedTuple

CHANGES, ALERTS = "changes", "alerts"  # The sinks. The second has `on = "enter"`.

_HEAVY = "MATCH (a)-[e]->({}) WHERE e.w >= $least RETURN a, {}"
DEGREES = _HEAVY.format("", "count(*) AS n")
EDGES = _HEAVY.format("b", "b")
TWO_HOPS = _HEAVY.format(")-->(b", "b")


class Rule(NamedTuple):
    """The definition of a query."""

    query: str
    least: int
    window_ms: int | None
    key: tuple[str, ...] | None
    sinks: tuple[str, ...]

    def fields(self):
        return {
            "query": self.query,
            "params": {"least": self.least},
            "window": self.window_ms and f"{self.window_ms}ms",
            "key": self.key and list(self.key),
            "sinks": list(self.sinks),
        }

    @property
    def columns(self):
        return ("a", "n") if self.query == DEGREES else ("a", "b")

    @property
    def key_columns(self):
        """By default these are the grouping columns, or else all."""
        return self.key or (("a",) if self.query == DEGREES else self.columns)


class Version(NamedTuple):
    """A name's query from some `seq` on, which is between two bounds. A drop has no id or rule."""

    query_id: str | None
    rule: Rule | None
    earliest: int
    latest: int
    built_from: int = 0  # The `seq` of the server that was asked, whose replica may lag.


def text(row):
    """A row in a form that can be counted."""
    return json.dumps(row, sort_keys=True)


def key_of(row, columns):
    values = json.loads(row)
    return tuple(values[column] for column in columns)


class Graph(NamedTuple):
    edges: dict  # By source and target, the event that last wrote the edge.
    clock: int

    def after(self, event):
        edges, ends = dict(self.edges), (event["src"], event["dst"])
        if event.get("op") == "delete":
            edges.pop(ends, None)
            return Graph(edges, self.clock)
        return Graph(edges | {ends: event}, max(self.clock, event["ts"]))

    def rows(self, rule):
        oldest = self.clock - rule.window_ms if rule.window_ms else -1
        seen = {
            ends: edge["props"]["w"] for ends, edge in self.edges.items() if edge["ts"] > oldest
        }
        heavy = [ends for ends, weight in seen.items() if weight >= rule.least]
        if rule.query == DEGREES:
            rows = [{"a": a, "n": n} for a, n in Counter(a for a, _ in heavy).items()]
        elif rule.query == EDGES:
            rows = [{"a": a, "b": b} for a, b in heavy]
        else:
            rows = [{"a": a, "b": b} for a, x in heavy for y, b in seen if x == y]
        return Counter(map(text, rows))


class Model:
    """The graph after each step, and each name's queries, from what the clients were told.

    A step is an event, or a patch that keeps the query's id. Each must have a `seq` of its own.
    """

    def __init__(self, acknowledged, versions, last_seq):
        events = dict(acknowledged)
        assert len(events) == len(acknowledged), "two events were acknowledged with one seq"
        assert max(events, default=0) <= last_seq, "an acknowledged event has been lost"
        self.last_seq, self.graphs = last_seq, [Graph({}, 0)]
        for seq in range(1, last_seq + 1):
            graph = self.graphs[-1]
            self.graphs.append(graph.after(events[seq]) if seq in events else graph)
        free = set(range(1, last_seq + 1)) - events.keys()
        self.versions = {name: _with_steps(each, free) for name, each in versions.items()}
        assert not free, f"nobody asked for the steps {sorted(free)}: an event was applied twice"
        self.rows = cache(lambda rule, seq: self.graphs[seq].rows(rule))

    def rule(self, name, query_id, seq):
        """The definition that a query has after a step. Its first also holds while it is built."""
        first, *patched = (each for each in self.versions[name] if each.query_id == query_id)
        return [first, *(each for each in patched if each.latest <= seq)][-1].rule

    def changes(self, name, query_id, seq):
        """A step's changes, as the signed count of each row."""
        before, after = (self.rows(self.rule(name, query_id, at), at) for at in (seq - 1, seq))
        return {
            row: after[row] - before[row] for row in before | after if after[row] != before[row]
        }


def _with_steps(versions, free):
    """Narrow each patch's bounds down to its step, which is taken out of the `free` ones."""
    found = versions[:1]
    for old, new in pairwise(versions):
        if new.query_id == old.query_id:
            steps = free.intersection(range(new.earliest + 1, new.latest + 1))
            assert len(steps) == 1, f"a patch took the steps {sorted(steps)}, and not one"
            free -= steps
            new = new._replace(earliest=min(steps), latest=min(steps))
        found.append(new)
    return found
