"""Turn columns of text into events, a block of rows at a time. It knows nothing of files.

Python runs once for each column and for each bad row, and never for a good row.
"""

import json
import time
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from fyke.limits import MAX_FUTURE_MS
from fyke_server.formats.errors import excerpt
from fyke_server.formats.json_writer import ObjectWriter
from fyke_server.formats.lines import FAILED_CELL
from fyke_server.formats.mapping import Mapping, Role
from fyke_server.formats.roles import Plan
from fyke_server.formats.times import explain_time, read_times
from fyke_server.formats.values import (
    LIST_SEPARATOR,
    ValueReader,
    escaped,
    has_any,
    json_list,
    json_text,
    without_nulls,
)

_OPERATIONS = {
    **dict.fromkeys(("insert", "+", "+1", "1"), "insert"),
    **dict.fromkeys(("delete", "-", "-1"), "delete"),
    **{name: name for name in ("update", "merge", "remove")},
}
# What a spreadsheet leaves of a long number, or of a failed formula.
_DAMAGED_ID = rf"^([0-9][.,][0-9]+E\+[0-9]+|{FAILED_CELL})$"
_ID_ROLES: tuple[Role, ...] = ("node", "src", "dst", "id")


class Converted(NamedTuple):
    """`rows` has each row's `event` as JSON, its `ts`, and the hash of an inserted edge's
    `identity`. The rows in `faults`, numbered from 0, must be left out."""

    rows: pl.DataFrame
    faults: dict[int, str]


class Converter:
    def __init__(
        self, plan: Plan, mapping: Mapping, *, comma_likely: bool = False, stops: bool = True
    ) -> None:
        """`comma_likely` says that `1.234` may well mean 1234 where these rows come from.

        Unless it `stops` the reading, a date in doubt only makes its row bad.
        """
        self._stops = stops
        self._plan = plan
        self._mapping = mapping
        self._readers = [
            (own, ValueReader(own.name, own.kind, mapping, comma_likely=comma_likely))
            for own in plan.properties
        ]
        self._columns: Sequence[pl.Series] = ()
        self._faults: dict[int, str] = {}

    def convert(self, columns: Sequence[pl.Series], places: pl.Series | None) -> Converted:
        """`places` are the ids for `parallel`. Raises `MappingError` for an ambiguous cell."""
        self._columns, self._faults = columns, {}
        fields = pl.DataFrame(
            {
                **{role: self._id(role) for role in _ID_ROLES},
                "type": self._cells("type").fill_null(self._mapping.type or "EDGE"),
                "op": self._operations(),
                "ts": self._times(),
                "labels": self._labels(),
            }
        )
        is_edge = pl.col("node").is_null()
        if places is not None and "id" not in self._plan.roles:
            fields = fields.with_columns(id=pl.when(is_edge).then(escaped(places)))
        self._check_shapes(fields, parallel=places is not None)
        fields = fields.with_columns(type=escaped(fields["type"]))

        has_id = pl.col("id").is_not_null()
        ends = (pl.when(~has_id).then(end) for end in ("src", "dst"))
        identity = pl.struct("type", "id", *ends).hash()
        # Where rows also delete or update, a repeat is no sign of a lost edge.
        inserts = "op" not in self._plan.roles and self._mapping.op in (None, "insert")
        identity = pl.when(is_edge).then(identity) if inserts else pl.lit(None, pl.UInt64)
        rows = fields.select("ts", event=self._event(fields), identity=identity)
        return Converted(rows, self._faults)

    def _event(self, fields: pl.DataFrame) -> pl.Expr:
        is_edge, operations = fields["node"].is_null(), fields["op"]
        stays, event = operations != "delete", ObjectWriter()
        event.text("node", fields["node"])
        for role in ("type", "src", "dst", "id"):
            event.text(role, fields[role], where=is_edge)
        event.text("op", operations, where=operations != "insert")
        event.json("ts", fields["ts"].cast(pl.String))
        event.json("labels", fields["labels"], where=stays & ~is_edge)
        event.object("props", self._properties(), where=stays)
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
        prefix = self._plan.prefixes.get(role)
        return escaped(prefix + cells if prefix else cells)

    def _operations(self) -> pl.Series:
        cells = self._cells("op").fill_null(self._mapping.op or "insert")
        if "op" not in self._plan.roles:
            return cells
        known = cells.str.to_lowercase().replace_strict(_OPERATIONS, default=None)
        cause = "is not insert, update or delete; with --op insert the column is a property"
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
        if label := LIST_SEPARATOR.join(constants or ()):
            cells = (cells + LIST_SEPARATOR + label).fill_null(label)
        cells = cells.str.replace_all(r"\s*;[\s;]*", LIST_SEPARATOR).str.strip_chars(LIST_SEPARATOR)
        lists = cells.fill_null("").str.split(LIST_SEPARATOR)
        labels = json_list(json_text(lists.explode()), lists.list.len())
        return labels.set(cells.fill_null("") == "", None)

    def _properties(self) -> ObjectWriter:
        props = ObjectWriter()
        for own, reader in self._readers:
            values = self._columns[own.column]
            if own.kind != "json":
                cells = without_nulls(values, self._mapping)
                values = reader.read(cells)
                self._refuse(cells.is_not_null() & values.is_null(), own.column, reader.expected)
            props.json(own.name, values)
        return props

    def _check_shapes(self, fields: pl.DataFrame, *, parallel: bool) -> None:
        node, src, dst, own_id = (fields[role].is_not_null() for role in _ID_ROLES)
        changes = fields["op"] != "insert"
        needs_ends = ~node & ~(own_id & changes & ~src & ~dst)
        roles = self._plan.roles
        checks = [(node & (src | dst), "the row has both a node and an edge's ends")]
        if parallel:
            cause = "a row cannot change an earlier edge under --parallel; map an id instead"
            checks.append((~node & changes, cause))
        ends: list[tuple[Role, pl.Series]] = [("src", src), ("dst", dst)]
        for end, filled in ends:
            role: Role = end if end in roles or "node" not in roles else "node"
            where = f": {self._name(roles[role])} is empty" if role in roles else ""
            checks.append((needs_ends & ~filled, f"the row has no {role}{where}"))
        for bad, cause in checks:
            for row in bad.arg_true():
                self._faults.setdefault(row, cause)
