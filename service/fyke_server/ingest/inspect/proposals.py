"""Guess a mapping from a sample, or say why no guess is safe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from fyke.errors import FykeError
from fyke_server.ingest.inspect import headings
from fyke_server.ingest.inspect.columns import Column, Keys, Row, columns_of
from fyke_server.ingest.inspect.ends import (
    Candidate,
    candidates_by_name,
    candidates_by_place,
    is_record_id,
    kind_of,
)
from fyke_server.ingest.inspect.samples import Sample, flattened
from fyke_server.ingest.mapping.debezium import decode_key
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.mapping.writing import OPERATIONS

# How Neo4j's APOC library exports a whole graph as one table.
_APOC = {"node": "_id", "labels": "_labels", "src": "_start", "dst": "_end", "type": "_type"}

_NO_SCHEMA = 'With no schema, cast each decimal and time, as in cast = { total = "decimal(2)" }.'
_TRANSACTIONS = 'To apply transactions whole, add transaction_topic = "PREFIX.transaction".'


class Proposal(NamedTuple):
    """A guessed mapping. `spared` is how many of the sample's records it is known to leave out."""

    keys: Keys
    remarks: list[str]
    spared: int = 0


class UnsureError(FykeError):
    def __init__(self, cause: str, candidates: Sequence[Keys] = ()) -> None:
        super().__init__(cause)
        self.candidates = candidates


def propose(sample: Sample, name: str, given: Mapping) -> Proposal:
    """Guess a mapping for a table or JSON. The file's or topic's `name` gives a type or label."""
    if set(_APOC.values()) <= sample.rows[0].keys():
        return Proposal(sample.settings | {"map": _APOC, "parallel": True}, [])
    lists = _lists_of_objects(sample.rows)
    try:
        proposal = _of_records(sample, name, given)
    except UnsureError:
        if rules := _of_lists(sample, lists, given):
            return rules
        raise
    if not lists:
        return proposal
    if "node" in proposal.keys.get("map", ()) and (rules := _of_lists(sample, lists, given)):
        return rules if "edges" in rules.keys else _without(lists, proposal)
    return _without(lists, proposal)


def _of_records(sample: Sample, name: str, given: Mapping) -> Proposal:
    columns = columns_of(sample.rows, sample.headings)
    if has_no_names := "columns" in sample.settings and not given.columns:
        columns = _with_time_named(columns)
    by_role = {column.name.casefold(): column for column in columns}
    if {"src", "dst"} <= by_role.keys():
        candidates, is_sure = [Candidate((by_role["src"], by_role["dst"]))], True
    elif "node" in by_role:
        candidates, is_sure = [Candidate((by_role["node"],))], True
    elif has_no_names:
        candidates, is_sure = candidates_by_place(columns)
    else:
        candidates, is_sure = candidates_by_name(columns, name)
    may_be_edges = any(candidate.columns[1:] for candidate in candidates)
    times = _likeliest_times(columns, given) if may_be_edges else []
    found = [
        proposal
        for candidate in candidates
        for time in (times if times and candidate.columns[1:] else (None,))
        for proposal in _mapped(candidate, time, columns, sample, name, given)
    ]
    if not is_sure or found[1:]:
        cause = "the day or the month may come first"
        cause = "several fields may be the time" if times[1:] else cause
        cause = cause if is_sure else "no reading is sure" if found else "no field looks like an id"
        raise UnsureError(cause, [proposal.keys for proposal in found])
    if has_no_names:
        return _by_place(found[0], columns)
    return _with_time_of_day(found[0], times[0], columns) if times else found[0]


def _mapped(
    candidate: Candidate,
    time: Column | None,
    columns: Sequence[Column],
    sample: Sample,
    name: str,
    given: Mapping,
) -> Iterator[Proposal]:
    """Yield a proposal for the candidate under each way in which its times can be read."""
    is_edge = len(candidate.columns) == 2
    roles = dict(zip(("src", "dst") if is_edge else ("node",), candidate.columns, strict=True))
    keys, remarks = dict(sample.settings), list[str]()
    rest = [column for column in columns if column not in candidate.columns]
    by_role = {column.name.casefold(): column for column in rest}
    is_plain = all(column.name.casefold() == role for role, column in roles.items())
    if is_edge:
        roles |= ({"ts": time} if time else {}) | _other_roles(rest)
        keys |= _edge_keys(roles, rest, remarks, None if is_plain else name)
    elif not is_plain:
        keys["label"] = headings.label_of(name)
    if candidate.apart:
        keys["prefix"] = {end: f"{_noun(roles[end])}:" for end in ("src", "dst")}
    if "op" in by_role and not _has_operations(rest):
        keys["op"] = "insert"  # With a fixed op, the column is an ordinary property.
    amounts = [column for column in rest if column not in roles.values()]
    if casts := [column.name for column in amounts if column.needs_float(sample.kind == "json")]:
        keys["cast"] = dict.fromkeys(casts, "float")
        remarks.append("A float keeps about 16 digits; cast to string to keep more, as text.")
    ends = zip(*(column.values for column in candidate.columns), strict=True)
    if spared := 0 if "node" in by_role else sum(None in ids for ids in ends):
        remarks.append(f"{spared:,} of the first records lack an id, and would be left out.")
        keys |= {} if sample.is_topic else {"skip_bad_rows": True}
    if sample.has_header:
        keys |= _header_keys(columns, roles)
    names = {role: column.name for role, column in roles.items()}
    if mapped := {role: name for role, name in names.items() if name.casefold() != role}:
        keys["map"] = mapped
    is_given = given.time_unit or given.date_order or given.time_format
    ways = roles["ts"].time_formats if "ts" in roles and not is_given else []
    for way in ways or [{}]:
        yield Proposal(keys | way, remarks, spared)


def _likeliest_times(columns: Sequence[Column], given: Mapping) -> list[Column]:
    """Return the best columns for an edge's time: several, if names cannot choose among them."""

    def rank(column: Column) -> tuple[bool, ...]:
        of_a_party = column.words & (headings.OTHER_TIMES | headings.KINDS)
        is_named, of_the_event = column.words & headings.TIMES, column.words & headings.EVENTS
        return column.name.casefold() != "ts", bool(of_a_party), not is_named, not of_the_event

    times = [column for column in columns if column.time_formats or column.name.casefold() == "ts"]
    times = [column for column in columns if column.name == given.map.get("ts")] or times
    best = [column for column in times if rank(column) == min(map(rank, times))]
    return best[:1] + [column for column in best[1:] if column.moments != best[0].moments]


def _with_time_of_day(proposal: Proposal, date: Column, columns: Sequence[Column]) -> Proposal:
    """Join a date to a column of clock times, which takes a rule. Alone, a day is one moment."""
    clocks = [column for column in columns if column.is_time_of_day]
    if not clocks or any(":" in cell for cell in date.cells) or date.is_integer:
        return proposal
    keys, names = dict(proposal.keys), {column.name.casefold(): column.name for column in columns}
    from_columns = [role for role, key in (("type", "type"), ("id", "parallel")) if key not in keys]
    roles = {role: names[role] for role in ("src", "dst", *from_columns) if role in names}
    roles |= keys.pop("map", {})
    prefixes = keys.pop("prefix", {})
    rule = {role: f"{prefixes.get(role, '')}{{{name}}}" for role, name in roles.items()}
    rule |= {"type": keys.pop("type")} if "type" in keys else {}
    rule |= {"op": f"{{{names['op']}}}"} if "op" in names and not keys.pop("op", None) else {}
    rule |= {"ts": f"{{{date.name}}} {{{clocks[0].name}}}", "props": "*"}
    return proposal._replace(keys=keys | {"edges": [rule]})


def _other_roles(columns: Sequence[Column]) -> dict[str, Column]:
    # Among several ids, such as an order's and its payment's, any may repeat later in the file.
    ids = [column for column in columns if is_record_id(column)]
    ids = [column for column in ids if not ids[1:] or len(column.words) == 1]
    types = [column for column in columns if column.words and column.words <= headings.RELATIONS]
    types = [column for column in types if None not in column.values and not column.is_integer]
    return {role: found[0] for role, found in (("id", ids), ("type", types)) if found}


def _edge_keys(
    roles: dict[str, Column], columns: Sequence[Column], remarks: list[str], name: str | None
) -> Keys:
    """Choose an edge's `type` and `parallel`. Columns called `type` or `id` have those roles."""
    by_role = {column.name.casefold(): column for column in columns}
    keys: Keys = {}
    if types := roles.get("type") or by_role.get("type"):
        is_direction = {cell.lower() for cell in types.distinct} <= {"directed", "undirected"}
        if types.is_integer or is_direction:
            keys["type"] = headings.type_of(name) if name else "EDGE"
    elif name is not None:
        keys["type"] = headings.type_of(name)
    if unread := [
        column.name for column in columns if column.words & headings.TIMES and "ts" not in roles
    ]:
        advice = "to make it the time, give --map ts with --time-unit or --time-format"
        remarks.append(f"{unread[0]!r} is no date that fyke knows, so it is a property; {advice}.")
    if "id" in roles:
        return keys
    if "id" in by_role:
        remarks.append(f"{by_role['id'].name!r} repeats or is empty, so it is not the edge's id.")
        return keys | {"parallel": True}
    properties = [column for column in columns if column is not types or "type" in keys]
    is_timed = "ts" in roles and None not in roles["ts"].values
    if properties and not is_timed and not _has_operations(columns):
        remarks.append("Not every record has a time or an id, so `parallel` keeps them all.")
        keys["parallel"] = True
    return keys


def _has_operations(columns: Sequence[Column]) -> bool:
    named = (column for column in columns if column.name.casefold() == "op")
    return any({cell.lower() for cell in column.distinct} <= OPERATIONS.keys() for column in named)


def _noun(column: Column) -> str:
    return kind_of(column) or headings.words_of(column.heading)[0]


def _header_keys(columns: Sequence[Column], roles: dict[str, Column]) -> Keys:
    """Declare the header if columns go by number, and rename properties that share a heading."""
    numbered = [column for column in columns if column.name != column.heading and column.heading]
    shared = [column.heading for column in numbered if column not in roles.values()]
    if len(set(shared)) == len(shared):
        return {"header": True} if numbered else {}
    names = [
        column.name if column.name == column.heading else f"{column.heading}_{column.name}"
        for column in columns
    ]
    return {"header": True, "columns": names}


def _with_time_named(columns: Sequence[Column]) -> list[Column]:
    """Name the time column of a table with no header. It comes before or after the two ends."""
    named = [replace(column, heading="time") for column in columns]
    places = [*range(len(columns) - 1, 1, -1), *([0] if columns[2:] else [])]
    for place in (place for place in places if named[place].time_formats):
        if not any(named[at].time_formats for at in (0, 1) if at != place):
            return [*columns[:place], named[place], *columns[place + 1 :]]
    return list(columns)


def _by_place(proposal: Proposal, columns: Sequence[Column]) -> Proposal:
    """Name the columns of a table with no header after their roles, so that no `map` is needed."""
    keys = dict(proposal.keys)
    roles = {name: role for role, name in keys.pop("map", {}).items()}
    keys["columns"] = [roles.get(name, name) for name in keys["columns"]]
    is_bare = keys["columns"] == ["src", "dst"] and keys.keys() <= {"columns", "type", "delimiter"}
    if is_bare and not any(" " in cell for column in columns for cell in column.distinct):
        return Proposal({}, [])
    is_all_words = not any(map(str.isdigit, "".join(str(column.values[0]) for column in columns)))
    remarks = ["The first line is taken for a row. If it is a header, give --header."]
    return Proposal(keys, proposal.remarks + remarks * is_all_words, proposal.spared)


def _lists_of_objects(rows: Sequence[Row]) -> list[str]:
    lists = ((name, cell) for row in rows for name, cell in row.items() if isinstance(cell, list))
    return sorted({name for name, items in lists if {dict, list} & set(map(type, items))})


def _without(lists: Sequence[str], proposal: Proposal) -> Proposal:
    casts = proposal.keys.get("cast", {}) | dict.fromkeys(lists, "ignore")
    remark = f"{lists[0]!r} is a list of objects; a rule with `each` can read those."
    return Proposal(proposal.keys | {"cast": casts}, [*proposal.remarks, remark], proposal.spared)


def _of_lists(sample: Sample, lists: Sequence[str], given: Mapping) -> Proposal | None:
    """Propose a rule with `each` for every list, at any depth, whose items can be mapped."""
    keys: Keys = {}
    for path, items in _items(sample.rows, lists, ""):
        try:
            found = _of_records(replace(sample, rows=items), path.rpartition(".")[2], given)
        except UnsureError:
            continue
        rest = dict(found.keys)
        mapped = rest.pop("map", {})
        plain = [role for role in ("src", "dst", "node", "id", "ts") if role in items[0]]
        roles = {role: role for role in plain if role not in mapped.values()} | mapped
        prefixes, label = rest.pop("prefix", {}), rest.pop("label", None)
        if rest.get("parallel") or "node" in roles:
            roles.pop("id", None)
        rule: Keys = {"each": path}
        rule |= {role: f"{prefixes.get(role, '')}{{{path}.{at}}}" for role, at in roles.items()}
        rule |= {"labels": [label]} if label else {}
        rule |= {"type": rest.pop("type")} if "type" in rest else {}
        names = [column.name for column in columns_of(items) if column.name not in roles.values()]
        rule["props"] = {name: f"{{{path}.{name}}}" for name in names}
        casts = {f"{path}.{name}": kind for name, kind in rest.pop("cast", {}).items()}
        rest.pop("op", None)
        kind = "nodes" if "node" in roles else "edges"
        keys |= rest | {kind: [*keys.get(kind, []), rule], "cast": keys.get("cast", {}) | casts}
    return Proposal(keys, [], len(sample.rows) - 1) if keys else None


def _items(
    rows: Sequence[Row], lists: Sequence[str], prefix: str
) -> Iterator[tuple[str, list[Row]]]:
    for name in lists:
        found = (item for row in rows if isinstance(row.get(name), list) for item in row[name])
        items = [dict(flattened(item)) for item in found if isinstance(item, dict)]
        if items:
            yield prefix + name, items
            yield from _items(items, _lists_of_objects(items), f"{prefix}{name}.")


@dataclass
class _Table:
    name: str
    rows: list[Row] = field(default_factory=list)
    inserted: list[Row] = field(default_factory=list)  # Distinct rows since the last delete.
    key: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))

    def primary_key(self) -> list[str]:
        """Return the records' Kafka key, or else columns that are named as a key and are unique."""
        if self.key:
            return self.key
        id_names = [
            name for name in self.columns if _referent(name) in ("", headings.label_of(self.name))
        ]
        links = [name for name in self.columns if _referent(name)]
        for names in [*([name] for name in id_names), links if len(links) == 2 else []]:
            keys = {repr([row.get(name) for name in names]) for row in self.inserted}
            if names and len(keys) == len(self.inserted):
                return names
        unique = [column.name for column in columns_of(self.inserted) if column.is_unique]
        candidates = [{"format": "debezium", "map": {"node": name}} for name in unique[:3]]
        raise UnsureError(f"the primary key of {self.name!r} is not plain", candidates)


def propose_for_changes(sample: Sample) -> Proposal:
    """Propose rules for Debezium: a node for each row, and an edge for each foreign key."""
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
        amounts = (column.name for column in columns_of(table.rows) if column.has_quoted_amounts)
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
    """Return what a key refers to: `Customer` for `customer_id`, "" for `id`, None for no key."""
    if headings.words_of(name)[-1:] != ("id",):
        return None
    return headings.label_of(stem) if (stem := name[:-2].rstrip("_")) else ""
