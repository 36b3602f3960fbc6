"""A whole query: its definition for the engine, and its rows on the graph that its window shows."""

import math
import re
from dataclasses import dataclass, field

from tests.naive.ageing import within
from tests.naive.language.functions import milliseconds
from tests.naive.language.interpreter import Run
from tests.naive.language.text import clauses_text
from tests.naive.language.values import distinct, shown
from tests.naive.subgraph import bag


@dataclass
class Query:
    branches: list  # The clauses of each side of a UNION, or of the one query.
    union: str = "UNION"
    semantics: str = "distinct_edges"
    params: dict = field(default_factory=dict)
    window: str | dict | None = None
    budget: float = math.inf  # The most work that one result may take.

    def definition(self):
        text = f"\n{self.union}\n".join(map(clauses_text, self.branches))
        params = {name: self.params[name] for name in re.findall(r"\$(\w+)", text)}
        fields = {"query": text, "semantics": self.semantics, "params": params}
        return fields | ({"window": self.window} if self.window else {})

    def rows(self, graph):
        texts = {"*": self.window} if isinstance(self.window, str) else self.window or {}
        seen = within(graph, {kind: milliseconds(text) for kind, text in texts.items()})
        run = Run(seen, self.semantics, self.params, self.budget)
        rows = [row for clauses in self.branches for row in run.rows(clauses, {})]
        if len(self.branches) > 1 and self.union == "UNION":
            rows = distinct(rows)
        return bag(map(shown, rows))
