"""Propose rules for Debezium's changes: a node for each row, and an edge for each foreign key."""

from dataclasses import dataclass, field

from fyke_server.ingest.inspect import headings
from fyke_server.ingest.inspect.columns import Keys, Row, columns_of
from fyke_server.ingest.inspect.proposals import Proposal, UnsureError
from fyke_server.ingest.inspect.samples import Sample
from fyke_server.ingest.mapping.envelopes import decode_key

_NO_SCHEMA = 'With no schema, cast each decimal and time, as in cast = { total = "decimal(2)" }.'
_TRANSACTIONS = 'To apply transactions whole, add transaction_topic = "PREFIX.transaction".'


@dataclass
class _Table:
    name: str
    rows: list[Row] = field(default_factory=list)
    inserted: list[Row] = field(default_factory=list)  # Since the last delete, and each once.
    key: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))

    def primary_key(self) -> list[str]:
        """A topic's records have it. Otherwise it must be named like one, and not repeat."""
        if self.key:
            return self.key
        own = [
            name for name in self.columns if _referent(name) in ("", headings.label_of(self.name))
        ]
        links = [name for name in self.columns if _referent(name)]
        for names in [*([name] for name in own), links if len(links) == 2 else []]:
            keys = {repr([row.get(name) for name in names]) for row in self.inserted}
            if names and len(keys) == len(self.inserted):
                return names
        unique = [column.name for column in columns_of(self.inserted) if column.is_unique]
        candidates = [{"format": "debezium", "map": {"node": name}} for name in unique[:3]]
        raise UnsureError(f"the primary key of {self.name!r} is not plain", candidates)


def propose_for_changes(sample: Sample) -> Proposal:
    tables: dict[str, _Table] = {}
    remarks: dict[str, None] = {}
    for record, key in zip(sample.rows, sample.keys, strict=True):
        change = record["payload"] if isinstance(record.get("payload"), dict) else record
        source, row = change.get("source"), change.get("after") or change.get("before")
        if not (isinstance(source, dict) and isinstance(row, dict)):
            continue
        table = tables.setdefault(name := str(source.get("table")), _Table(name))
        table.rows.append(row)
        table.key = list(decode_key(key)[0] or table.key)
        if change.get("op") == "d":
            table.inserted.clear()
        elif change.get("op") in ("c", "r") and row not in table.inserted:
            table.inserted.append(row)
        remarks |= {} if "schema" in record else {_NO_SCHEMA: None}
        remarks |= {_TRANSACTIONS: None} if change.get("transaction") else {}
    if not tables:
        raise UnsureError("none of the first changes has a row")
    keys: Keys = {"nodes": [], "edges": [], "cast": {}}
    for table in tables.values():
        node, edges = _rules(table)
        keys["nodes"].append(node)
        keys["edges"] += edges
        # Under `decimal.handling.mode=string`, nothing else says that these are numbers.
        amounts = (own.name for own in columns_of(table.rows) if own.has_quoted_amounts)
        keys["cast"] |= {name: "decimal" for name in amounts if name in node["props"]}
    return Proposal(sample.settings | keys, list(remarks))


def _rules(table: _Table) -> tuple[Keys, list[Keys]]:
    primary, label = table.primary_key(), headings.label_of(table.name)
    key = "/".join(f"{{{name}}}" for name in primary)
    node = f"{label.lower()}:{key}"
    links = {
        name: other for name in table.columns if [name] != primary and (other := _referent(name))
    }
    props = [name for name in table.columns if name not in [*links, *primary]]
    edges = [
        {"table": table.name, "src": node, "dst": f"{other.lower()}:{{{name}}}"}
        | {"type": headings.type_of(label + other), "id": key}
        for name, other in links.items()
    ]
    return {"table": table.name, "node": node, "labels": [label], "props": props}, edges


def _referent(name: str) -> str | None:
    """`Customer` for `customer_id`, nothing for `id`, and None for what is no key."""
    if headings.words_of(name)[-1:] != ("id",):
        return None
    return headings.label_of(stem) if (stem := name[:-2].rstrip("_")) else ""
