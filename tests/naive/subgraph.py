"""Subgraph matching by trying every edge of the graph for every edge of the pattern."""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from tests.naive.expressions import text_of, value_of


def bag(rows):
    return Counter(json.dumps(row, sort_keys=True) for row in rows)


@dataclass
class Pattern:
    nodes: dict  # From a name to lists of labels: it needs one of each list.
    edges: dict  # From a name to (src, dst, directed, types).
    semantics: str
    columns: list
    conditions: dict = field(default_factory=dict)  # From a name to an expression.
    guards: list = field(default_factory=list)  # Conditions on several variables.
    groups: dict = field(default_factory=dict)  # From an edge's name. No query text has them.

    def definition(self):
        parts = [f"({name}{_labels(labels)})" for name, labels in self.nodes.items()]
        for name, (src, dst, directed, types) in self.edges.items():
            arrow = "->" if directed else "-"
            parts.append(f"({src})-[{name}{_labels([types] if types else [])}]{arrow}({dst})")
        where = " AND ".join(map(text_of, [*self.conditions.values(), *self.guards])) or "true"
        items = ", ".join(f"{text_of(item)} AS c{at}" for at, item in enumerate(self.columns))
        query = f"MATCH {', '.join(parts)} WHERE {where} RETURN {items}"
        return {"query": query, "semantics": self.semantics}

    def rows(self, graph):
        return bag(
            {f"c{at}": value_of(item, match) for at, item in enumerate(self.columns)}
            for match in self.matches(graph)
        )

    def _passes(self, name, element):
        condition = self.conditions.get(name, ("constant", True))
        return value_of(condition, {name: element}) is True

    def matches(self, graph):
        fitting = {
            name: {
                id: node
                for id, node in graph.nodes.items()
                if all(node.labels & set(either) for either in labels) and self._passes(name, node)
            }
            for name, labels in self.nodes.items()
        }
        matches = [{}]
        for name, (src, dst, directed, types) in self.edges.items():
            choices = [
                {name: edge, src: fitting[src][one], dst: fitting[dst][other]}
                for edge in graph.edges.values()
                if (not types or edge.type in types) and self._passes(name, edge)
                for one, other in {(edge.src, edge.dst), (edge.dst, edge.src)}
                if (not directed or one == edge.src) and (src != dst or one == other)
                if one in fitting[src] and other in fitting[dst]
            ]
            matches = self._extended(matches, choices)
        for name in self.nodes:
            matches = self._extended(matches, [{name: node} for node in fitting[name].values()])
        return [
            match
            for match in matches
            if all(value_of(guard, match) is True for guard in self.guards)
        ]

    def _extended(self, matches, choices):
        if not matches or not choices:
            return []
        shared, agreeing = [*matches[0].keys() & choices[0].keys()], defaultdict(list)
        for choice in choices:
            agreeing[*(id(choice[name]) for name in shared)].append(choice)
        return [
            match | choice
            for match in matches
            for choice in agreeing[*(id(match[name]) for name in shared)]
            if self._is_distinct(match | choice)
        ]

    def _is_distinct(self, match):
        names = {"homomorphism": [], "distinct_edges": self.edges, "isomorphism": match}
        bound = [
            (self.groups.get(name, 0), id(match[name]))
            for name in names[self.semantics]
            if name in match
        ]
        return len(bound) == len(set(bound))


def _labels(sets):
    return "".join(":" + "|".join(either) for either in sets)
