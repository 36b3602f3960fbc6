"""Apply compiled rules to a block of fields, and write each record's events as JSON.

Python runs once for each column and for each bad record, and never for a good record.
"""

import json
import time
from collections.abc import Collection, Sequence
from itertools import groupby
from typing import NamedTuple, Protocol

import polars as pl

from fyke.limits import MAX_FUTURE_MS
from fyke_server.ingest.mapping.fields import Fields, passing
from fyke_server.ingest.mapping.rules import LABEL_GAP, CompiledRule, field_template
from fyke_server.ingest.mapping.schema import (
    Mapping,
    Role,
    Template,
    cast_flag,
    fields_of,
    time_unit_of,
)
from fyke_server.ingest.mapping.values import (
    SURE_NULL_WORDS,
    ValueReader,
    has_any,
    json_object,
    json_text,
    read_times,
    without_nulls,
)
from fyke_server.ingest.text import FAILED_CELL

OPERATIONS = {
    **dict.fromkeys(("insert", "+", "+1", "1"), "insert"),
    **dict.fromkeys(("delete", "-", "-1"), "delete"),
    **{name: name for name in ("replace", "update", "merge", "remove")},
}
# What a spreadsheet leaves of a long number, or of a failed formula.
_DAMAGED_ID = rf"^([0-9]([.,][0-9]+)?[Ee]\+[0-9]+|{FAILED_CELL})$"
_ADDS_EDGE = pl.col("node").is_null() & pl.col("op").is_in(["insert", "replace"])
_UNTIMED = "is empty for some edges, so they stay in every window; fill it in, or leave them out"
_WRITTEN = {"row": pl.Int64, "events": pl.String, "ts": pl.Int64}
_ID_ROLES: tuple[Role, ...] = ("node", "src", "dst", "id")


class Draft(NamedTuple):
    """Events before they are written: a column for each role, and one of JSON for each property."""

    rows: pl.DataFrame
    props: dict[str, pl.Series]

    def where(self, chosen: pl.Series) -> "Draft":
        props = {name: values.filter(chosen) for name, values in self.props.items()}
        return Draft(self.rows.filter(chosen), props)


class IdAssigner(Protocol):
    """Generates the ids of edges whose records have no offset to be named by, as in a file."""

    is_dry_run: bool

    def assign(self, draft: Draft, bad: Collection[int], only_inserts: bool) -> Draft: ...


def write_all(
    rules: Sequence[CompiledRule], fields: Fields, places: pl.Series | None, ids: IdAssigner | None
) -> pl.DataFrame:
    """Return each record's `events` and latest `ts`. Ids come from `places` or from `ids`."""
    drafts, taken, deletions, unreadable = [], [], 0, len(fields.faults)
    for rule in rules:
        entries = fields
        if rule.each:
            entries = entries.inside(rule.each).look_for([rule.each]).each(rule.each)
        entries = entries.look_for(rule.expected).where(passing(entries, rule.when))
        taken.append(len(entries))
        if len(entries) and not (ids and ids.is_dry_run and _is_unambiguous(rule, entries)):
            drafts.append((rule, _Writer(rule, entries).draft(places)))
            deletions += int(drafts[-1][1].rows["op"].is_in(["delete", "remove"]).sum())
    for rule, count in zip(rules, taken, strict=True):
        rule.note_use(fields.coverage, max(0, len(fields) - unreadable - deletions), count)
    # Where a rule deletes or updates edges, a repeat is no sign of a lost one.
    only_inserts = all(rule.of_node or rule.op == "insert" for rule in rules)
    written = [
        _events(rule, ids.assign(draft, fields.faults, only_inserts) if ids else draft)
        for rule, draft in drafts
    ]
    return by_record(written, len(fields))


def write(rule: CompiledRule, fields: Fields) -> pl.DataFrame:
    """Return an event for each entry, with its record's `row`. Bad ones go to `fields.faults`."""
    return _events(rule, _Writer(rule, fields).draft(None))


def render(template: Template, fields: Fields) -> pl.Series:
    """Fill in a template for each entry. The text is null if any of its fields has no value."""
    if len(template) == 1 and template[0].is_field:
        return fields.text(template[0].text)
    parts = [pl.lit(fields.text(text) if is_field else text) for text, is_field in template]
    return fields.rows.to_frame().with_columns(text=pl.concat_str(parts))["text"]


def by_record(written: Sequence[pl.DataFrame], count: int) -> pl.DataFrame:
    """Group events into a row for each record: its `events` joined by commas, and the last `ts`."""
    frame = pl.concat([pl.DataFrame(schema=_WRITTEN), *written])
    if frame["row"].n_unique() < len(frame):
        frame = frame.group_by("row").agg(pl.col("events").str.join(","), pl.col("ts").max())
    rows = pl.int_range(count, eager=True).alias("row")
    if not frame["row"].equals(rows):
        frame = rows.to_frame().join(frame, "row", "left", maintain_order="left")
    return frame.drop("row")


def step_of(rules: Sequence[CompiledRule]) -> pl.Expr:
    """Return an expression that makes one step of a record's `events`."""
    return as_step(pl.col("events")) if rules[1:] or rules[0].each else pl.col("events")


def as_step(events: pl.Expr) -> pl.Expr:
    return pl.concat_str(pl.lit('{"op":"batch","events":['), events, pl.lit("]}"))


def _is_unambiguous(rule: CompiledRule, fields: Fields) -> bool:
    """Whether each edge that the rule makes here has a time or an id."""
    keys = (render(rule.roles[role], fields) for role in ("ts", "id") if role in rule.roles)
    return rule.of_node or any(not without_nulls(key, fields.mapping).has_nulls() for key in keys)


def _events(rule: CompiledRule, draft: Draft) -> pl.DataFrame:
    rows, is_edge = draft.rows, draft.rows["node"].is_null()
    deletes, nothing = rows["op"] == "delete", rows["node"].clear(len(rows))
    members = {"node": json_text(rows["node"])}
    for name in ("type", "src", "dst", "id", "generated_id"):
        members[name] = json_text(rows[name].zip_with(is_edge, nothing))
    members["op"] = json_text(rows["op"].replace("insert", None))
    members["ts"] = rows["ts"].cast(pl.String)
    members["labels"] = rows["labels"].set(deletes | is_edge, None)
    if draft.props:
        members["props"] = json_object(draft.props).replace("{}", None).set(deletes, None)
    for end in filter(rule.labels.get, ("src_labels", "dst_labels")):
        has_ends = ~deletes & rows["src"].is_not_null()
        members[end] = nothing.set(has_ends, json.dumps(rule.labels[end]))
    return rows.select("row", events=json_object(members), ts="ts")


class _Writer:
    """Reads and checks the fields that one rule uses."""

    def __init__(self, rule: CompiledRule, fields: Fields) -> None:
        self._rule, self._fields = rule, fields
        self._roles = {
            role: template
            for role, template in rule.roles.items()
            if role not in rule.optional or not fields.lacks(template[0].text).all()
        }
        self._nothing = pl.Series(dtype=pl.String).clear(len(fields))

    def draft(self, places: pl.Series | None) -> Draft:
        rule, fields, roles = self._rule, self._fields, self._roles
        props = self._properties()
        operations = stated = self._cells("op")
        if "op" in roles:
            operations = stated.str.to_lowercase().replace_strict(OPERATIONS, default=None)
            cause = "is not insert, replace, update or delete; with --op insert it is a property"
            is_unknown = stated.is_not_null() & operations.is_null()
            fields.refuser(self._name("op"), stated)(is_unknown, cause, False)
        rows = pl.DataFrame({role: self._id(role) for role in _ID_ROLES}).with_columns(
            row=fields.rows,
            type=self._cells("type").fill_null(fields.mapping.type or "EDGE"),
            op=operations.fill_null(rule.op),
            ts=self._times(),
            labels=self._labels(),
            generated_id=self._places(places),
            # A table's op column speaks for all of its rows, and a record's op only for itself.
            has_op=stated.is_not_null() | ("op" in roles and fields.is_table),
        )
        # An export may number its edges in the column of its nodes.
        if {"node", "src"} <= fields.mapping.map.keys():
            rows = rows.with_columns(node=pl.when(pl.coalesce("src", "dst").is_null()).then("node"))
        self._check_shapes(rows)
        if "ts" in roles and len(untimed := rows.filter(_ADDS_EDGE, pl.col("ts").is_null())):
            count = len(untimed.filter(~pl.col("row").is_in(list(fields.faults))))
            fields.warn(self._name("ts"), _UNTIMED, count)
        return Draft(rows, props)

    def _cells(self, role: Role) -> pl.Series:
        return render(self._roles[role], self._fields) if role in self._roles else self._nothing

    def _name(self, role: Role) -> str:
        return "+".join(self._rule.role_fields(role)) or role

    def _id(self, role: Role) -> pl.Series:
        fields = self._fields
        is_node = role in (("node",) if self._rule.of_node else ("src", "dst"))
        for name in self._rule.role_fields(role):
            refuse = fields.refuser(name, cells := fields.text(name))
            if has_any(cells, "+#"):
                cause = "is what a spreadsheet left of an id; export the column as text"
                refuse(cells.str.contains(_DAMAGED_ID), cause, False)
            # All the rows that lack an end would meet in one node. A database has true nulls.
            if is_node and fields.mapping.format != "debezium":
                words = [] if fields.cast.get(name) == "string" else ["", *SURE_NULL_WORDS]
                cause = f"means no value; if it is an id, give {cast_flag(name, 'string')}"
                refuse(cells.is_in(words + fields.mapping.null), f"{cause} and no --null", False)
        return self._cells(role)

    def _times(self) -> pl.Series:
        fields, mapping = self._fields, self._fields.mapping
        if "ts" not in self._roles:
            return self._nothing.cast(pl.Int64)
        cells = without_nulls(self._cells("ts"), mapping)
        for name in self._rule.role_fields("ts"):
            if unit := time_unit_of(fields.kind(name)):  # A cast to a time brings its own unit.
                mapping = mapping.model_copy(update={"time_unit": unit, "time_format": None})
        times = read_times(cells, mapping, refuse := fields.refuser(self._name("ts"), cells))
        cause = "is too far in the future; is --time-unit or --date-order wrong?"
        refuse(times > time.time() * 1000 + MAX_FUTURE_MS, cause, False)
        return times

    def _labels(self) -> pl.Series:
        """Return each node's labels as JSON. A field with no value drops only its own label."""
        fields, constants = self._fields, self._rule.labels.get("labels", [])
        if "labels" not in self._roles:
            return self._nothing.fill_null(json.dumps(constants)) if constants else self._nothing
        texts = []
        groups = groupby(self._roles["labels"], LABEL_GAP.__eq__)
        for parts in (tuple(group) for is_gap, group in groups if not is_gap):
            text = fields.listed(parts[0].text) if len(parts) == 1 else render(parts, fields)
            # APOC's exports write labels as Cypher does, each after a colon.
            texts.append(text.zip_with(~text.str.starts_with(":"), text.str.replace_all(":", ";")))
        joined = pl.concat_str(map(pl.lit, [*texts, *constants]), separator=";", ignore_nulls=True)
        joined = joined.str.replace_all(r"\s*;[\s;]*", ";").str.strip_chars(";").replace("", None)
        reader = ValueReader("labels", "string[]", Mapping(), fields.escapes)
        return reader.read(pl.select(joined).to_series(), lambda *_: None)

    def _properties(self) -> dict[str, pl.Series]:
        rule, fields, sources = self._rule, self._fields, self._rule.props
        if rule.takes_the_rest:
            # A node has no time of its own, so its `ts` is a property too.
            taken = rule.role_fields(*rule.roles.keys() - ({"ts"} if rule.of_node else set()))
            sources = {
                name: field_template(name)
                for name in fields.names()
                if fields.kind(name) != "ignore"
                and not any(fields.is_same(name, other) for other in taken)
            }
        return {name: self._value(name, source) for name, source in sources.items()}

    def _value(self, name: str, source: Template | str) -> pl.Series:
        if isinstance(source, str):
            return self._nothing.fill_null(source)
        if self._rule.op == "remove" and not self._fields.is_table:  # Only its name matters.
            return self._nothing.set(~self._fields.lacks(name), "null")
        if len(source) == 1 and source[0].is_field:
            return self._fields.value(source[0].text)
        return json_text(render(source, self._fields))

    def _places(self, places: pl.Series | None) -> pl.Series:
        if places is None or "id" in self._roles or self._rule.op != "insert":
            return self._nothing
        ids, items = places.gather(self._fields.rows) + self._rule.mark, self._fields.items
        return ids if items is None else ids + "." + items.cast(pl.String)

    def _check_shapes(self, rows: pl.DataFrame) -> None:
        node, src, dst, edge_id = (rows[role].is_not_null() for role in _ID_ROLES)
        fields, changes = self._fields, ~rows["op"].is_in(["insert", "replace"])
        fields.refuse(node & (src | dst), "the row has both a node and an edge's ends")
        cause = "a row cannot change an earlier edge under --parallel; map an id instead"
        fields.refuse(~node & (rows["op"] != "insert") & rows["generated_id"].is_not_null(), cause)
        needs_ends = ~node & ~(edge_id & changes & ~src & ~dst)
        ends: tuple[Role, ...] = ("node",) if self._rule.of_node else ("src", "dst")
        for role, template in self._roles.items():
            for name in () if role in self._rule.optional else fields_of(template):
                cause = f"the record has no field {name!r} for its {role}"
                fields.refuse(fields.lacks(name) & (needs_ends if role in ends else True), cause)
                if role in ("id", "type"):  # Or the edge would quietly get another identity.
                    fields.refuse(fields.text(name).is_null(), f"{fields.noun} {name!r} is empty")
        for end in ends:
            where = f": {fields.noun} {self._name(end)!r} is empty" if end in self._roles else ""
            fields.refuse(needs_ends & rows[end].is_null(), f"the row has no {end}{where}")
