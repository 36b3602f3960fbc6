"""Guess a mapping from a sample, or say why no guess is safe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from fyke.errors import FykeError
from fyke_server.ingest.inspect.columns import (
    EVENTS,
    KINDS,
    OTHER_TIMES,
    RELATIONS,
    TIMES,
    Column,
    Keys,
    Row,
    columns_of,
    label_of,
    type_of,
    words_of,
)
from fyke_server.ingest.inspect.ends import (
    Reading,
    is_record_id,
    kind_of,
    readings_by_place,
    readings_of,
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
    """`spared` is how many of the sample's records it is known not to read."""

    keys: Keys
    remarks: list[str]
    spared: int = 0


class UnsureError(FykeError):
    def __init__(self, cause: str, candidates: Sequence[Keys] = ()) -> None:
        super().__init__(cause)
        self.candidates = candidates


def propose(sample: Sample, name: str, given: Mapping) -> Proposal:
    """`name` is that of the file or topic, from which a type or a label is made."""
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
    by_role = {own.name.casefold(): own for own in columns}
    if {"src", "dst"} <= by_role.keys():
        readings, is_sure = [Reading((by_role["src"], by_role["dst"]))], True
    elif "node" in by_role:
        readings, is_sure = [Reading((by_role["node"],))], True
    elif has_no_names:
        readings, is_sure = readings_by_place(columns)
    else:
        readings, is_sure = readings_of(columns, name)
    times = _likeliest_times(columns, given) if any(own.columns[1:] for own in readings) else []
    found = [
        own
        for reading in readings
        for time in (times if times and reading.columns[1:] else (None,))
        for own in _mapped(reading, time, columns, sample, name, given)
    ]
    if not is_sure or found[1:]:
        cause = "the day or the month may come first"
        cause = "several fields may be the time" if times[1:] else cause
        cause = cause if is_sure else "no reading is sure"
        raise UnsureError(cause if found else "no field looks like an id", [p.keys for p in found])
    if has_no_names:
        return _by_place(found[0], columns)
    return _with_time_of_day(found[0], times[0], columns) if times else found[0]


def _mapped(
    reading: Reading,
    time: Column | None,
    columns: Sequence[Column],
    sample: Sample,
    name: str,
    given: Mapping,
) -> Iterator[Proposal]:
    """A proposal for each way in which the times can be read."""
    is_edge = len(reading.columns) == 2
    roles = dict(zip(("src", "dst") if is_edge else ("node",), reading.columns, strict=True))
    keys, remarks = dict(sample.settings), list[str]()
    rest = [own for own in columns if own not in reading.columns]
    by_role = {own.name.casefold(): own for own in rest}
    is_plain = all(own.name.casefold() == role for role, own in roles.items())
    if is_edge:
        roles |= ({"ts": time} if time else {}) | _other_roles(rest)
        keys |= _edge_keys(roles, rest, remarks, None if is_plain else name)
    elif not is_plain:
        keys["label"] = label_of(name)
    if reading.apart:
        keys["prefix"] = {end: f"{_noun(roles[end])}:" for end in ("src", "dst")}
    if "op" in by_role and not _has_operations(rest):
        keys["op"] = "insert"  # Which makes the column a property.
    amounts = (own for own in rest if own not in roles.values())
    is_json = sample.kind == "json"
    if casts := [
        o.name for o in amounts if o.has_huge_amounts or (is_json and o.has_quoted_amounts)
    ]:
        keys["cast"] = dict.fromkeys(casts, "float")
        remarks.append("A float keeps about 16 digits; cast to string to keep more, as text.")
    ends = zip(*(own.values for own in reading.columns), strict=True)
    if spared := 0 if "node" in by_role else sum(None in own for own in ends):
        remarks.append(f"{spared:,} of the first records lack an id, and would be left out.")
        keys |= {} if sample.is_topic else {"skip_bad_rows": True}
    if sample.has_header:
        keys |= _header_keys(columns, roles)
    if mapped := {role: own.name for role, own in roles.items() if own.name.casefold() != role}:
        keys["map"] = mapped
    is_settled = given.time_unit or given.date_order or given.time_format
    ways = roles["ts"].time_readings if "ts" in roles and not is_settled else []
    for way in ways or [{}]:
        yield Proposal(keys | way, remarks, spared)


def _likeliest_times(columns: Sequence[Column], given: Mapping) -> list[Column]:
    """Those that may be an edge's time, and that names cannot choose between."""

    def rank(own: Column) -> tuple[bool, ...]:
        of_a_party = own.words & (OTHER_TIMES | KINDS)
        is_named, of_the_event = own.words & TIMES, own.words & EVENTS
        return own.name.casefold() != "ts", bool(of_a_party), not is_named, not of_the_event

    times = [own for own in columns if own.time_readings or own.name.casefold() == "ts"]
    times = [own for own in columns if own.name == given.map.get("ts")] or times
    best = [own for own in times if rank(own) == min(map(rank, times))]
    return best[:1] + [own for own in best[1:] if own.moments != best[0].moments]


def _with_time_of_day(proposal: Proposal, date: Column, columns: Sequence[Column]) -> Proposal:
    """A date alone would put a whole day in one moment, and only a rule can join two fields."""
    clocks = [own for own in columns if own.is_time_of_day]
    if not clocks or any(":" in cell for cell in date.cells) or date.is_integer:
        return proposal
    keys, names = dict(proposal.keys), {own.name.casefold(): own.name for own in columns}
    settled = {"type": "type" in keys, "id": "parallel" in keys}
    roles = {own: names[own] for own in ("src", "dst", *settled) if own in names}
    roles = {own: name for own, name in roles.items() if not settled.get(own)} | keys.pop("map", {})
    prefixes = keys.pop("prefix", {})
    rule = {role: f"{prefixes.get(role, '')}{{{name}}}" for role, name in roles.items()}
    rule |= {"type": keys.pop("type")} if "type" in keys else {}
    rule |= {"op": f"{{{names['op']}}}"} if "op" in names and not keys.pop("op", None) else {}
    rule |= {"ts": f"{{{date.name}}} {{{clocks[0].name}}}", "props": "*"}
    return proposal._replace(keys=keys | {"edges": [rule]})


def _other_roles(columns: Sequence[Column]) -> dict[str, Column]:
    # Of several, as of an order and of its payment, any may repeat later in the file.
    ids = [own for own in columns if is_record_id(own)]
    ids = [own for own in ids if not ids[1:] or len(own.words) == 1]
    types = [own for own in columns if own.words and own.words <= RELATIONS]
    types = [own for own in types if None not in own.values and not own.is_integer]
    return {role: own[0] for role, own in (("id", ids), ("type", types)) if own}


def _edge_keys(
    roles: dict[str, Column], columns: Sequence[Column], remarks: list[str], name: str | None
) -> Keys:
    """A column that is called `type` or `id` has that role unless a key says otherwise."""
    by_role = {own.name.casefold(): own for own in columns}
    keys: Keys = {}
    if types := roles.get("type") or by_role.get("type"):
        is_direction = {own.lower() for own in types.distinct} <= {"directed", "undirected"}
        if types.is_integer or is_direction:
            keys["type"] = type_of(name) if name else "EDGE"
    elif name is not None:
        keys["type"] = type_of(name)
    if unread := [own.name for own in columns if own.words & TIMES and "ts" not in roles]:
        advice = "to make it the time, give --map ts with --time-unit or --time-format"
        remarks.append(f"{unread[0]!r} is no date that fyke knows, so it is a property; {advice}.")
    if "id" in roles:
        return keys
    if "id" in by_role:
        remarks.append(f"{by_role['id'].name!r} repeats or is empty, so it is not the edge's id.")
        return keys | {"parallel": True}
    properties = [own for own in columns if own is not types or "type" in keys]
    is_timed = "ts" in roles and None not in roles["ts"].values
    if properties and not is_timed and not _has_operations(columns):
        remarks.append("Not every record has a time or an id, so `parallel` keeps them all.")
        keys["parallel"] = True
    return keys


def _has_operations(columns: Sequence[Column]) -> bool:
    named = (own for own in columns if own.name.casefold() == "op")
    return any({cell.lower() for cell in own.distinct} <= OPERATIONS.keys() for own in named)


def _noun(column: Column) -> str:
    return kind_of(column) or words_of(column.heading)[0]


def _header_keys(columns: Sequence[Column], roles: dict[str, Column]) -> Keys:
    """Numbers do not show that there is a header, and no two properties may have one name."""
    numbered = [own for own in columns if own.name != own.heading and own.heading]
    shared = [own.heading for own in numbered if own not in roles.values()]
    if len(set(shared)) == len(shared):
        return {"header": True} if numbered else {}
    names = [
        own.name if own.name == own.heading else f"{own.heading}_{own.name}" for own in columns
    ]
    return {"header": True, "columns": names}


def _with_time_named(columns: Sequence[Column]) -> list[Column]:
    """With no header, numbers are times only past the first two columns, or before two more."""
    named = [replace(own, heading="time") for own in columns]
    places = [*range(len(columns) - 1, 1, -1), *([0] if columns[2:] else [])]
    for place in (place for place in places if named[place].time_readings):
        if not any(named[at].time_readings for at in (0, 1) if at != place):
            return [*columns[:place], named[place], *columns[place + 1 :]]
    return list(columns)


def _by_place(proposal: Proposal, columns: Sequence[Column]) -> Proposal:
    """With no header, a column can simply be named for its role."""
    keys = dict(proposal.keys)
    roles = {name: role for role, name in keys.pop("map", {}).items()}
    keys["columns"] = [roles.get(own, own) for own in keys["columns"]]
    is_bare = keys["columns"] == ["src", "dst"] and keys.keys() <= {"columns", "type", "delimiter"}
    if is_bare and not any(" " in cell for own in columns for cell in own.distinct):
        return Proposal({}, [])
    is_all_words = not any(letter.isdigit() for own in columns for letter in str(own.values[0]))
    remarks = ["The first line is taken for a row. If it is a header, give --header."]
    return Proposal(keys, proposal.remarks + remarks * is_all_words, proposal.spared)


def _lists_of_objects(rows: Sequence[Row]) -> list[str]:
    lists = ((name, own) for row in rows for name, own in row.items() if isinstance(own, list))
    return sorted({name for name, own in lists if any(isinstance(v, dict | list) for v in own)})


def _without(lists: Sequence[str], proposal: Proposal) -> Proposal:
    casts = proposal.keys.get("cast", {}) | dict.fromkeys(lists, "ignore")
    remark = f"{lists[0]!r} is a list of objects; a rule with `each` can read those."
    return Proposal(proposal.keys | {"cast": casts}, [*proposal.remarks, remark], proposal.spared)


def _of_lists(sample: Sample, lists: Sequence[str], given: Mapping) -> Proposal | None:
    """A rule for each list whose items can be read, at any depth."""
    keys: Keys = {}
    for path, items in _items(sample.rows, lists, ""):
        try:
            found = _of_records(replace(sample, rows=items), path.rpartition(".")[2], given)
        except UnsureError:
            continue
        own = dict(found.keys)
        roles = {role: role for role in ("src", "dst", "node", "id", "ts") if role in items[0]}
        roles = {
            role: name for role, name in roles.items() if name not in own.get("map", {}).values()
        }
        roles |= own.pop("map", {})
        prefixes, label = own.pop("prefix", {}), own.pop("label", None)
        if own.get("parallel") or "node" in roles:
            roles.pop("id", None)
        rule: Keys = {"each": path}
        rule |= {role: f"{prefixes.get(role, '')}{{{path}.{at}}}" for role, at in roles.items()}
        rule |= {"labels": [label]} if label else {}
        rule |= {"type": own.pop("type")} if "type" in own else {}
        names = [column.name for column in columns_of(items) if column.name not in roles.values()]
        rule["props"] = {name: f"{{{path}.{name}}}" for name in names}
        casts = {f"{path}.{name}": kind for name, kind in own.pop("cast", {}).items()}
        own.pop("op", None)
        kind = "nodes" if "node" in roles else "edges"
        keys |= own | {kind: [*keys.get(kind, []), rule], "cast": keys.get("cast", {}) | casts}
    return Proposal(keys, [], len(sample.rows) - 1) if keys else None


def _items(
    rows: Sequence[Row], lists: Sequence[str], prefix: str
) -> Iterator[tuple[str, list[Row]]]:
    for name in lists:
        found = (row[name] for row in rows if isinstance(row.get(name), list))
        items = [dict(flattened(item)) for own in found for item in own if isinstance(item, dict)]
        if items:
            yield prefix + name, items
            yield from _items(items, _lists_of_objects(items), f"{prefix}{name}.")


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
        own = [name for name in self.columns if _referent(name) in ("", label_of(self.name))]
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
    primary, label = table.primary_key(), label_of(table.name)
    key = "/".join(f"{{{name}}}" for name in primary)
    node = f"{label.lower()}:{key}"
    links = {
        name: other for name in table.columns if [name] != primary and (other := _referent(name))
    }
    props = [name for name in table.columns if name not in [*links, *primary]]
    edges = [
        {"table": table.name, "src": node, "dst": f"{other.lower()}:{{{name}}}"}
        | {"type": type_of(label + other), "id": key}
        for name, other in links.items()
    ]
    return {"table": table.name, "node": node, "labels": [label], "props": props}, edges


def _referent(name: str) -> str | None:
    """`Customer` for `customer_id`, nothing for `id`, and None for what is no key."""
    if words_of(name)[-1:] != ("id",):
        return None
    return label_of(stem) if (stem := name[:-2].rstrip("_")) else ""
