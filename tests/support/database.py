"""A small database that changes at random, and the records that Debezium would write of it."""

import base64
import copy
import json

from fyke_server.ingest.mapping.schema import Mapping
from tests.naive.graph import Graph

UNCHANGED = "__debezium_unavailable_value"
MARKS = "shop.transaction"
RULES = {
    "nodes": [
        {"table": "customers", "node": "c{id}", "labels": ["Customer"], "props": ["name", "bio"]},
        {"table": "public.scores", "node": "c{id}", "labels": ["Scored"], "props": ["score"]},
        {"table": "orders", "node": "o{id}", "labels": ["Order"], "props": ["total"]},
    ],
    "edges": [
        {
            "table": "orders",
            "when": {"status": {"none_of": ["draft"]}},
            "src": "c{customer}",
            "dst": "o{id}",
            "type": "PLACED",
            "id": "{id}",
            "props": ["total"],
        }
    ],
}
TOPICS = [f"shop.public.{table}" for table in ("customers", "scores", "orders", "audit")]


def mapping(*, schemas, **keys):
    cast = {} if schemas else {"total": "decimal(2)"}
    return Mapping(format="debezium", cast=cast, **RULES, **keys)


class Database:
    """`records` has each as `(topic, key, value)`, in the order in which they were written."""

    def __init__(self, rng, *, schemas, whole_befores):
        self.rng, self.schemas, self.whole_befores = rng, schemas, whole_befores
        self.tables = {topic.split(".")[-1]: {} for topic in TOPICS}
        self.records, self._commits = [], 0

    def snapshot(self):
        for table, rows in self.tables.items():
            for id in self.rng.sample(range(4), 2):
                rows[id] = self._row(table, id)
                self._write(table, "r", None, rows[id], None)

    def commit(self, changes):
        self._commits += 1
        counts = {}
        self._mark("BEGIN", None)
        for order in range(1, changes + 1):
            table, id = self.rng.choice(list(self.tables)), self.rng.randrange(4)
            rows, counts[table] = self.tables[table], counts.get(table, 0) + 1
            before = rows.pop(id, None)
            if before is None or self.rng.random() < 0.7:
                rows[id] = self._row(table, id)
            op = "c" if before is None else "u" if id in rows else "d"
            membership = {"id": self._id(), "total_order": order, "data_collection_order": 1}
            self._write(table, op, before, rows.get(id), membership)
        listed = [{"data_collection": f"public.{t}", "event_count": n} for t, n in counts.items()]
        self._mark("END", listed)

    def graph(self):
        """What the mapping asks for, built from the rows as they are."""
        graph = Graph()
        for id, row in self.tables["customers"].items():
            props = {"name": row["name"], "bio": row["bio"]}
            graph.step({"node": f"c{id}", "labels": ["Customer"], "props": props})
        for id, row in self.tables["scores"].items():
            labels = ["Scored", *["Customer"] * (id in self.tables["customers"])]
            props = {"score": row["score"]}
            graph.step({"op": "update", "node": f"c{id}", "labels": labels, "props": props})
        for id, row in self.tables["orders"].items():
            props = {"total": row["total"] / 100}
            graph.step({"node": f"o{id}", "labels": ["Order"], "props": props})
            if row["customer"] is not None and row["status"] != "draft":
                ends = {"src": f"c{row['customer']}", "dst": f"o{id}"}
                graph.step(ends | {"type": "PLACED", "id": id, "props": props})
        return contents(graph)

    def _row(self, table, id):
        choose = self.rng.choice
        columns = {
            "customers": {"name": choose(['a"\n', "b", None]), "bio": choose(["long", "longer"])},
            "scores": {"score": choose([1, 2.5, None])},
            "orders": {
                "customer": choose([0, 1, 2, None]),
                "status": choose(["draft", "paid", "paid", None]),
                "total": choose([0, 127, 128, -129, 10**20]),
            },
            "audit": {"what": "anything"},
        }
        return {"id": id} | columns[table]

    def _id(self):
        return f"{self._commits}:{len(self.records)}"

    def _mark(self, status, counts):
        value = {"status": status, "id": self._id(), "data_collections": counts}
        self.records.append((MARKS, None, self._text(value, [])))

    def _write(self, table, op, before, after, membership):
        key, sent = {"id": (after or before)["id"]}, _encoded(after)
        if op == "u" and table == "customers" and before["bio"] == after["bio"]:
            sent["bio"] = UNCHANGED
        if not self.whole_befores:
            before = key if op == "d" and self.rng.random() < 0.5 else None
        value = {"before": _encoded(before), "after": sent, "op": op, "transaction": membership}
        value["source"] = {"db": "shop", "schema": "public", "table": table}
        total = {"field": "total", "name": "org.apache.kafka.connect.data.Decimal"}
        columns = [{"field": "id"}, total | {"parameters": {"scale": "2"}}]
        fields = [{"field": "after", "fields": columns if table == "orders" else columns[:1]}]
        topic, key = f"shop.public.{table}", self._text(key, columns[:1])
        self.records.append((topic, key, self._text(value, fields)))
        if op == "d":
            self.records.append((topic, key, None))

    def _text(self, value, fields):
        wrapped = {"schema": {"type": "struct", "fields": fields}, "payload": value}
        return json.dumps(wrapped if self.schemas else value).encode()


def contents(graph):
    nodes = {id: (node.labels, node.props) for id, node in graph.nodes.items()}
    return copy.deepcopy((nodes, graph.edges))


def _encoded(row):
    if row is None or "total" not in row:
        return row and dict(row)
    data = row["total"].to_bytes(row["total"].bit_length() // 8 + 1, signed=True)
    return row | {"total": base64.b64encode(data).decode()}
