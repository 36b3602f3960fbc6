"""What each query's rows must be after each step: an engine that nothing ever happens to."""

import json
from collections import Counter

from fyke import Definition, Engine

_HEAVY = "MATCH (a)-[e]->(b) WHERE e.w >= $least RETURN a, count(*) AS n"
DEFINITIONS = [
    Definition(query=_HEAVY, params={"least": 1}, key=["a"], sinks=["all", "entering"]),
    Definition(query=_HEAVY, params={"least": 2}, key=["a"], sinks=["all", "entering"]),
    Definition(query="MATCH (a)-->()-->(c) RETURN a, c", sinks=["entering", "all"]),
    Definition(query="MATCH (a)-->(b)", window="8ms", key=["b"], sinks=["entering"]),
    Definition(query="CALL scc({})", sinks=["all"]),
    Definition(query="MATCH (a)-->(b)-->(a)", semantics="dual_simulation"),
]
AMENDED = {0: 1, 1: 0}  # The definition that new parameters turn one into.


def text(row):
    return json.dumps(row, sort_keys=True)


class Model:
    def __init__(self):
        self.engine = Engine()
        for number, definition in enumerate(DEFINITIONS):
            self.engine.register(str(number), **definition.model_dump())
        self._rows = [[Counter() for _ in DEFINITIONS]]
        self.lives = {}  # By query id, the definition that it has from each step on.

    @property
    def seq(self):
        return self.engine.seq

    def step(self, event):
        self._rows.append(rows := [own.copy() for own in self._rows[-1]])
        for change in self.engine.apply(event):
            rows[int(change.query)][text(change.row)] += change.diff

    def definition(self, query_id, seq):
        life = self.lives[query_id]
        return life[max(start for start in life if start <= seq)]

    def rows(self, query_id, seq):
        return +self._rows[seq][self.definition(query_id, seq)]

    def changes(self, query_id, after, through):
        found = Counter()
        for seq in range(after + 1, through + 1):
            difference = self.rows(query_id, seq)
            difference.subtract(self.rows(query_id, seq - 1))
            found.update({(seq, row): diff for row, diff in difference.items() if diff})
        return dict(found)

    def entering(self, query_id, after, through):
        def key(row):
            columns = json.loads(row)
            names = DEFINITIONS[self.definition(query_id, after)].key or columns
            return [columns[name] for name in names]

        return {
            (seq, row): diff
            for (seq, row), diff in self.changes(query_id, after, through).items()
            if key(row) not in map(key, self.rows(query_id, seq - 1))
        }
