"""Turn columns of text into events, a block of rows at a time. It knows nothing of files.

Python runs once for each column and for each bad row, and never for a good row.
"""

import json
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import polars as pl

from fyke.limits import MAX_FUTURE_MS
from fyke_server.formats.errors import MappingError, excerpt
from fyke_server.formats.identity import RowIds, Tally, wide_hash
from fyke_server.formats.json_writer import ObjectWriter
from fyke_server.formats.mapping import Mapping, Role
from fyke_server.formats.roles import Plan
from fyke_server.formats.text import FAILED_CELL
from fyke_server.formats.times import explain_time, read_times
from fyke_server.formats.values import (
    ValueReader,
    escaped,
    has_any,
    json_list,
    json_text,
    split_lists,
    without_nulls,
)

_OPERATIONS = {
    **dict.fromkeys(("insert", "+", "+1", "1"), "insert"),
    **dict.fromkeys(("delete", "-", "-1"), "delete"),
    **{name: name for name in ("replace", "update", "merge", "remove")},
}
# What a spreadsheet leaves of a long number, or of a failed formula.
_DAMAGED_ID = rf"^([0-9]([.,][0-9]+)?[Ee]\+[0-9]+|{FAILED_CELL})$"
_ID_ROLES: tuple[Role, ...] = ("node", "src", "dst", "id")
_NO_EVENTS = pl.DataFrame(schema={"ts": pl.Int64, "event": pl.String, "identity": pl.Null})


class Converted(NamedTuple):
    """`rows` has each row's `event` as JSON, its `ts`, and its `identity` for `RowIds.assign`.

    The rows in `faults`, numbered from 0, must be left out.
    """

    rows: pl.DataFrame
    faults: dict[int, str]


class Converter:
    def __init__(
        self,
        plan: Plan,
        mapping: Mapping,
        *,
        comma_likely: bool = False,
        stops: bool = True,
        ids: RowIds | None = None,
    ) -> None:
        """`comma_likely` says that `1.234` may well mean 1234 where these rows come from.

        Unless it `stops` the reading, a date in doubt only makes its row bad.
        """
        self._plan, self._mapping, self._stops, self._ids = plan, mapping, stops, ids
        reader = partial(ValueReader, comma_likely=comma_likely, escapes=plan.escapes)
        self.readers = [(own, reader(own.name, own.kind, mapping)) for own in plan.properties]
        self._whole_ids, self._id_parts = Tally(), Tally()
        self._columns: Sequence[pl.Series] = ()
        self._faults: dict[int, str] = {}

    def convert(self, columns: Sequence[pl.Series], places: pl.Series | None) -> Converted:
        """`places` are a topic's generated ids. Raises `MappingError` for a cell in doubt."""
        self._columns, self._faults = columns, {}
        if self._ids and self._ids.is_rehearsal and self._is_unambiguous():
            return Converted(_NO_EVENTS.clear(len(columns[0])), {})
        fields = pl.DataFrame(
            {
                **{role: self._id(role) for role in _ID_ROLES},
                "type": escaped(self._cells("type").fill_null(self._mapping.type or "EDGE")),
                "op": self._operations(),
                "ts": self._times(),
                "labels": self._labels(),
            }
        )
        if {"node", "src"} <= set(self._mapping.map):  # An export may number its edges there too.
            has_end = pl.any_horizontal(pl.col("src", "dst").is_not_null())
            fields = fields.with_columns(node=pl.when(~has_end).then("node"))
        is_edge = fields["node"].is_null()
        self._check_shapes(fields, parallel=places is not None)
        properties = self._properties(is_edge)
        # A table's op column speaks for all of its rows, and a record's op only for that record.
        has_op = self._cells("op").is_not_null() | ("op" in self._plan.roles and self._stops)
        fields = fields.with_columns(plain=is_edge & ~has_op & (pl.col("op") == "insert"))
        identity = self._ids.identify(fields, properties) if self._ids else None
        event = self._event(fields, properties, places)
        return Converted(fields.select("ts", event=event, identity=identity), self._faults)

    def _is_unambiguous(self) -> bool:
        times = without_nulls(self._cells("ts"), self._mapping)
        return not (times.is_null() & self._cells("id").is_null()).any()

    def _event(
        self, fields: pl.DataFrame, properties: dict[str, pl.Series], places: pl.Series | None
    ) -> pl.Expr:
        is_edge, operations = fields["node"].is_null(), fields["op"]
        stays, event, props = operations != "delete", ObjectWriter(), ObjectWriter()
        event.text("node", fields["node"])
        for role in ("type", "src", "dst", "id"):
            event.text(role, fields[role], where=is_edge)
        if places is not None:
            event.text("generated_id", escaped(places), where=is_edge & fields["id"].is_null())
        event.text("op", operations, where=operations != "insert")
        event.json("ts", fields["ts"].cast(pl.String))
        event.json("labels", fields["labels"], where=stays & ~is_edge)
        for name, values in properties.items():
            props.json(name, values)
        event.object("props", props, where=stays)
        for end in ("src_labels", "dst_labels"):
            if labels := self._plan.labels.get(end):
                same = pl.repeat(json.dumps(labels), len(fields), eager=True)
                event.json(end, same, where=stays & fields["src"].is_not_null())
        return event.written()

    def _cells(self, role: Role) -> pl.Series:
        if role in self._plan.roles:
            return self._columns[self._plan.roles[role]]
        return self._columns[0].clear(len(self._columns[0]))

    def _refuse(self, bad: pl.Series, column: int, cause: str) -> None:
        for row in bad.arg_true():
            cell = excerpt(self._columns[column][row])
            self._faults.setdefault(row, f"{self._name(column)}: {cell} {cause}")

    def _name(self, column: int) -> str:
        return f"{self._plan.noun} {self._plan.names[column]!r}"

    def _id(self, role: Role) -> pl.Series:
        cells = self._cells(role)
        if role not in self._plan.roles:
            return cells
        cause = "is what a spreadsheet left of an id; export the column as text"
        if has_any(cells, "+#"):
            self._refuse(cells.str.contains(_DAMAGED_ID), self._plan.roles[role], cause)
        if role in self._plan.parts:
            cells = self._composite(role)
        prefix = self._plan.prefixes.get(role)
        return escaped(prefix + cells if prefix else cells)

    def _composite(self, role: Role) -> pl.Series:
        """Neo4j lets one column refer to `aa` and `11` as `aa11`, which `a` and `a11` are too."""
        parts = pl.DataFrame({str(at): self._columns[at] for at in self._plan.parts[role]})
        whole = pl.concat_str(pl.all(), separator=self._mapping.id_separator or "")
        ids = parts.select(id=whole, whole=wide_hash(whole), parts=wide_hash(pl.all()))
        clashes = self._whole_ids.add(ids["whole"]) > self._id_parts.add(ids["parts"])
        for row in (clashes & ids["id"].is_not_null()).arg_true().head(1):
            cause = f"{parts.row(row)} and other parts above both make the id {ids['id'][row]!r}"
            raise MappingError(f"{cause}; give --id-separator with text that no part holds", row)
        return ids["id"]

    def _operations(self) -> pl.Series:
        cells = self._cells("op").fill_null(self._mapping.op or "insert")
        if "op" not in self._plan.roles:
            return cells
        known = cells.str.to_lowercase().replace_strict(_OPERATIONS, default=None)
        cause = (
            "is not insert, replace, update or delete; with --op insert the column is a property"
        )
        self._refuse(known.is_null(), self._plan.roles["op"], cause)
        return known

    def _times(self) -> pl.Series:
        cells = without_nulls(self._cells("ts"), self._mapping)
        if "ts" not in self._plan.roles:
            return cells.cast(pl.Int64)
        times = read_times(cells, self._mapping, stops=self._stops)
        unread = cells.is_not_null() & times.is_null()
        self._refuse(unread, self._plan.roles["ts"], explain_time(self._mapping))
        cause = "is too far in the future; is --time-unit or --date-order wrong?"
        self._refuse(times > time.time() * 1000 + MAX_FUTURE_MS, self._plan.roles["ts"], cause)
        return times

    def _labels(self) -> pl.Series:
        cells, constants = self._cells("labels"), self._plan.labels.get("labels")
        if "labels" not in self._plan.roles:
            return cells.fill_null(json.dumps(constants)) if constants else cells
        # APOC's exports write the labels as Cypher does, each after a colon.
        columns = [self._columns[at] for at in self._plan.parts.get("labels", ())] or [cells]
        parts = [
            own.zip_with(~own.str.starts_with(":"), own.str.replace_all(":", ";"))
            for own in columns
        ]
        joined = pl.concat_str(
            map(pl.lit, [*parts, *(constants or ())]), separator=";", ignore_nulls=True
        )
        cells = pl.select(
            joined.str.replace_all(r"\s*;[\s;]*", ";").str.strip_chars(";")
        ).to_series()
        lists = split_lists(cells, escapes=self._plan.escapes)
        return json_list(json_text(lists.explode()), lists.list.len()).set(cells == "", None)

    def _properties(self, is_edge: pl.Series) -> dict[str, pl.Series]:
        properties = {}
        for own, reader in self.readers:
            values = self._columns[own.column]
            if own.of_node is not None:
                values = values.set(is_edge == own.of_node, None)
            if own.kind != "json":
                values, bad = reader.read(values)
                self._refuse(bad, own.column, reader.expected)
            properties[own.name] = values
        return properties

    def _check_shapes(self, fields: pl.DataFrame, *, parallel: bool) -> None:
        node, src, dst, own_id = (fields[role].is_not_null() for role in _ID_ROLES)
        changes = ~fields["op"].is_in(["insert", "replace"])
        needs_ends = ~node & ~(own_id & changes & ~src & ~dst)
        roles = self._plan.roles
        checks = [(node & (src | dst), "the row has both a node and an edge's ends")]
        if parallel:
            cause = "a row cannot change an earlier edge under --parallel; map an id instead"
            checks.append((~node & (fields["op"] != "insert"), cause))
        ends: list[tuple[Role, pl.Series]] = [("src", src), ("dst", dst)]
        for end, filled in ends:
            role: Role = end if end in roles or "node" not in roles else "node"
            where = f": {self._name(roles[role])} is empty" if role in roles else ""
            checks.append((needs_ends & ~filled, f"the row has no {role}{where}"))
        for bad, cause in checks:
            for row in bad.arg_true():
                self._faults.setdefault(row, cause)
