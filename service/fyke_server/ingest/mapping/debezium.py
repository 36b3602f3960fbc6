"""Keep the graph in step with database tables, from Debezium's JSON changes of their rows.

Invariant: the graph holds what the rules make of each row as it is now. Every node and edge is
named by its row's key, so a change needs nothing but the new row, and a delete nothing but the key.
An edge is updated by that id, so a change or a snapshot that comes again adds no second edge. A
node is merged into and removed from, never replaced or deleted, since other rows may share it.
Source: Debezium's `Envelope`, `TransactionMonitor` and `UnchangedToastedPlaceholder` classes, the
package `io.debezium.time`, and the manual of its PostgreSQL connector.
"""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter
from typing import Annotated, Any
from uuid import UUID

import msgspec
import polars as pl

from fyke.problems import ProblemCode
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.fields import passing
from fyke_server.ingest.mapping.objects import NOTHING, Object, ObjectFields, decimal_of, read_each
from fyke_server.ingest.mapping.rules import CompiledRule
from fyke_server.ingest.mapping.schema import Kind, Mapping, Role
from fyke_server.ingest.mapping.writing import by_record, render, write
from fyke_server.ingest.records import Records

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
# A time of day and a duration become milliseconds too.
_TIMES: dict[str, Kind] = {
    **{_CONNECT + name: "time(ms)" for name in ("Time", "Timestamp")},
    **{_DEBEZIUM + name: "time(ms)" for name in ("Time", "Timestamp")},
    **{f"{_DEBEZIUM}Micro{name}": "time(us)" for name in ("Time", "Timestamp", "Duration")},
    **{f"{_DEBEZIUM}Nano{name}": "time(ns)" for name in ("Time", "Timestamp", "Duration")},
    **{_DEBEZIUM + name: "time" for name in ("ZonedTimestamp", "IsoTimestamp", "IsoDate")},
    **{package + "Date": "time(days)" for package in (_CONNECT, _DEBEZIUM)},
}

_WITH_ROW = ["c", "r", "u"]
_MARKS = {"transaction": pl.String, "order": pl.Int64, "expected": pl.Int64}
# A decimal of no fixed scale carries its own. No double is written with so many digits.
_DECIMAL = r'^\{"scale":-?\d+,"value":"|^-?(0\.0*[1-9]\d{17,}|[1-9][\d.]{17,}\d)$'
_NO_ROW = "the delete names no row: neither `before` nor its key has {}; check the REPLICA IDENTITY"
_EMPTIED = (
    "a delete had only its key, so the node {!r} has lost all its labels and properties, whoever "
    "wrote them; list the rule's props, or have the connector send the whole row"
)


class Membership(msgspec.Struct, gc=False):
    id: str | None = None
    total_order: int | str | None = None


class _Count(msgspec.Struct, gc=False):
    data_collection: str
    event_count: Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]  # So that any sum fits 64 bits.


class Envelope(msgspec.Struct, gc=False):
    """One record: a row's change, a transaction's start or end, or a schema around either."""

    op: str | None = None
    before: Object | None = None
    after: Object | None = None
    source: Object = {}
    transaction: Membership | None = None

    status: str | None = None
    id: str | int | None = None
    data_collections: list[_Count] | None = None

    schema: msgspec.Raw = msgspec.Raw()
    payload: "Envelope | None" = None

    def changes_in(self, tables: tuple[str, ...]) -> int:
        counts = self.data_collections or ()
        return sum(one.event_count for one in counts if f".{one.data_collection}".endswith(tables))


class _Schema(msgspec.Struct):
    field: str = ""
    name: str | None = None
    parameters: dict[str, str] = {}
    fields: "list[_Schema]" = []


_TOMBSTONE = Envelope(op="tombstone")
_NO_TRANSACTION = Membership()
_KNOWN = [*_WITH_ROW, "d", "m", "t", _TOMBSTONE.op]
_decode_envelope = msgspec.json.Decoder(Envelope | None, float_hook=msgspec.Raw).decode
_decode_any = msgspec.json.Decoder(float_hook=msgspec.Raw).decode


def decode_key(key: bytes | None) -> tuple[Object | None, bytes]:
    """Return the columns of a record's key, if it is JSON, and their schema, if it has one."""
    try:
        found = _decode_any(key or b"null")
    except (ValueError, RecursionError):
        found = None
    schema = b""
    if isinstance(found, dict) and found.keys() == {"schema", "payload"}:
        found, schema = found["payload"], msgspec.json.encode(found["schema"])
    return found if isinstance(found, dict) else None, schema


@lru_cache(maxsize=256)
def casts_in(schema: bytes) -> dict[str, Kind]:
    """Return the kinds of the decimal and time columns in the schema of a change or a key."""
    found = msgspec.json.decode(schema or b"null", type=_Schema | None) or _Schema()
    row = next((part for part in found.fields if part.field == "after" and part.fields), found)
    casts = {}
    for column in row.fields:
        if column.name == _CONNECT + "Decimal":
            casts[column.field] = f"decimal({int(column.parameters.get('scale', '0'))})"
        elif column.name in _TIMES:
            casts[column.field] = _TIMES[column.name]
    return casts


@lru_cache
def placeholders(text: str) -> list[str]:
    """List, as JSON, each form in which Debezium says that a large value is unchanged."""
    data = text.encode()
    binary = [base64.b64encode(data).decode(), base64.urlsafe_b64encode(data).decode(), data.hex()]
    uuid = UUID(bytes=hashlib.md5(data, usedforsecurity=False).digest(), version=3)
    pair = json.dumps({text: text}, separators=(",", ":"))
    texts = [text, *binary]
    forms = [*texts, pair, [*data], *([item] for item in (str(uuid), *texts))]
    return [msgspec.json.encode(form).decode() for form in forms]


class Changes:
    """Maps changes to events, with three more columns for putting transactions together.

    `transaction` is a record's transaction, and `order` its position there. An END record has
    `expected`, the number of changes to the mapping's tables.
    """

    def __init__(self, mapping: Mapping, rules: Sequence[CompiledRule], coverage: Coverage) -> None:
        self._mapping, self._rules, self._coverage = mapping, rules, coverage

    def map(
        self, records: Records, context: dict[str, Sequence[Any]]
    ) -> tuple[pl.DataFrame, dict[int, str]]:
        blank: Envelope | None = Envelope()  # A tombstone decodes as None.
        values = [value or b"null" for value in records.values]
        outer, faults = read_each(_decode_envelope, values, blank)
        changes = [_inner(envelope) for envelope in outer]
        schemas = [bytes(envelope.schema) if envelope else b"" for envelope in outer]
        olds = list(map(attrgetter("before"), changes))
        for row, key in enumerate(records.keys):
            if olds[row] is None and changes[row].op in ("u", "d", _TOMBSTONE.op):
                olds[row], schema = decode_key(key)
                schemas[row] = schemas[row] or schema
        sources = list(map(attrgetter("source"), changes))
        context = context | {"$source": sources}
        new = _RowFields([change.after or NOTHING for change in changes], self._mapping, context)
        old = _RowFields([row or NOTHING for row in olds], self._mapping, context)
        new.faults, old.faults, new.coverage = faults, faults, self._coverage
        ops, tables = _texts(changes, "op").fill_null(""), _tables(sources, records.topic)
        # For each rule, the op of each record, which is empty for records of other tables.
        suffixes = [f".{rule.table}" if rule.table else "" for rule in self._rules]
        taken = [ops.set(~tables.str.ends_with(suffix), "") for suffix in suffixes]
        is_mapped = pl.select(pl.any_horizontal(given != "" for given in taken)).to_series()

        written: list[pl.DataFrame] = []
        distinct = {schema: number for number, schema in enumerate(dict.fromkeys(schemas))}
        numbers = pl.Series(list(map(distinct.__getitem__, schemas)), dtype=pl.Int64)
        for schema, number in distinct.items():
            if (chosen := is_mapped & (numbers == number)).any():
                ops_here = [given.filter(chosen) for given in taken]
                written += self._write(ops_here, new.where(chosen), old.where(chosen), schema)
        # A table may be quiet for long. Only the rows that no rule takes hint at a misspelled one.
        strays = int((ops.is_in(_WITH_ROW) & ~is_mapped).sum())
        for rule in (rule for rule in self._rules if rule.table):
            self._coverage.note_rule(rule.name, strays, made=False)
        is_boundary = _texts(changes, "status").is_in(["BEGIN", "END"]).fill_null(False)
        new.refuse(~ops.is_in(_KNOWN) & ~is_boundary, "it is no Debezium change")
        new.refuse(is_mapped & (ops == "t"), "a truncation does not say which rows went")
        marks = _marks(changes, is_mapped, tuple(suffixes))
        return by_record(written, len(records)).hstack(marks), faults

    def _write(
        self, taken: list[pl.Series], new: "_RowFields", old: "_RowFields", schema: bytes
    ) -> list[pl.DataFrame]:
        try:
            new.kinds = old.kinds = casts_in(schema)
        except ValueError as error:
            new.refuse(new.rows.is_not_null(), f"its schema is unreadable: {error}")
            return []
        removals, writes = [], []
        for rule, given in zip(self._rules, taken, strict=True):
            # With transactions, a tombstone adds nothing: its delete was in an earlier step.
            ops = given.replace(_TOMBSTONE.op, "") if self._mapping.transaction_topic else given
            has_row = ops.is_in(_WITH_ROW)
            is_written = has_row.clone()
            if has_row.any():
                rows = new.where(has_row).look_for(rule.expected)
                is_written.scatter(has_row.arg_true(), _applies(rule, rows))
            if is_written.any():
                upsert = replace(rule, op="merge" if rule.of_node else "update")
                writes.append(write(upsert, new.where(is_written)))
            removals += _removals(rule, ops, is_written, new, old)
            used = is_written | ops.is_in(["d", _TOMBSTONE.op])
            rule.note_use(self._coverage, int(has_row.sum()), int(used.sum()))
        # Removals go first, since one rule may write what another removes.
        return removals + writes


class _RowFields(ObjectFields):
    """A row's fields. A column is always one property, so the next change replaces all of it."""

    splits_objects = False

    def text(self, name: str) -> pl.Series:
        cause = f"column {name!r} was too large to be sent unchanged; set REPLICA IDENTITY FULL"
        self.refuse(self._is_unchanged(name), cause)
        return super().text(name)

    def value(self, name: str) -> pl.Series:
        return self._value_of(name, self._json(name).set(self._is_unchanged(name), None))

    def _write(self, name: str, values: Sequence[Any]) -> pl.Series:
        cells = super()._write(name, values)
        if cells.str.contains(_DECIMAL).any():
            self.kinds = {name: "decimal"} | self.kinds
        if cells.str.starts_with("{").any():
            return super()._write(name, list(map(_as_one_value, values)))
        return cells

    def _is_unchanged(self, name: str) -> pl.Series:
        return self._json(name).is_in(placeholders(self.mapping.unchanged)).fill_null(False)


def _as_one_value(value: Any) -> object:
    match value:
        case {"scale": int(scale), "value": str(text)}:
            return decimal_of(text, scale)
    return msgspec.json.encode(value).decode() if type(value) is dict else value


def _texts(structs: Iterable[object], name: str) -> pl.Series:
    return pl.Series(list(map(attrgetter(name), structs)), dtype=pl.String, strict=False)


def _tables(sources: Sequence[Object], topic: str | None) -> pl.Series:
    """Name each table as `.shop.orders`. A tombstone has no source, so its topic's name is used."""
    fields = ObjectFields(sources, Mapping(), {})
    space = fields.text("schema").fill_null(fields.text("db")).fill_null("")
    return ("." + space + "." + fields.text("table")).fill_null(f".{topic}")


def _marks(
    changes: Sequence[Envelope], is_mapped: pl.Series, tables: tuple[str, ...]
) -> pl.DataFrame:
    memberships = [change.transaction or _NO_TRANSACTION for change in changes]
    ids = _texts(memberships, "id").set(~is_mapped, None)
    orders = _texts(memberships, "total_order")
    expected = pl.repeat(None, len(ids), dtype=pl.Int64, eager=True)
    if ends := [row for row, change in enumerate(changes) if change.status == "END"]:
        ids.scatter(ends, [str(changes[row].id) for row in ends])
        expected.scatter(ends, [changes[row].changes_in(tables) for row in ends])
    # PostgreSQL's ids end in the log position of each record.
    ids = ids.str.replace(r"^([0-9]+):[0-9]+$", "$1")
    return pl.DataFrame([ids, orders.cast(pl.Int64, strict=False), expected], schema=_MARKS)


def _inner(envelope: Envelope | None) -> Envelope:
    if envelope is None or (envelope.payload is None and len(envelope.schema)):
        return _TOMBSTONE
    return envelope.payload or envelope


def _applies(rule: CompiledRule, rows: ObjectFields) -> pl.Series:
    """Mark the rows that the rule takes. A null foreign key means no edge; a missing one fails."""
    applies = passing(rows, rule.when)
    for name in rule.role_fields("src", "dst") if not rule.of_node else ():
        applies &= rows.is_filled(name) | rows.lacks(name)
    return applies


def _removals(
    rule: CompiledRule, ops: pl.Series, is_written: pl.Series, new: ObjectFields, old: ObjectFields
) -> list[pl.DataFrame]:
    """Undo what the rule made of each row that is gone, has a new id, or now fails `when`."""
    role: Role = "node" if rule.of_node else "id"
    may_be_stale = ops.is_in(["u", "d", _TOMBSTONE.op]) | ((ops == "r") & ~is_written)
    if not may_be_stale.any():
        return []
    new, old = new.where(may_be_stale), old.where(may_be_stale)
    ops, is_written = ops.filter(may_be_stale), is_written.filter(may_be_stale)
    was, now = render(rule.roles[role], old), render(rule.roles[role], new)
    wanted = " and ".join(map(repr, rule.role_fields(role)))
    old.refuse((ops == "d") & was.is_null(), _NO_ROW.format(wanted))
    by_old, by_new = was.is_not_null() & was.ne_missing(now), now.is_not_null() & ~is_written

    roles = {key: rule.roles[key] for key in (role, "type") if key in rule.roles}
    undoing = CompiledRule(roles, "delete")
    if rule.of_node:
        nulls: dict[str, Any] = dict.fromkeys(rule.props, "null")
        undoing = CompiledRule(roles, "remove", rule.labels, nulls, rule.takes_the_rest)
    parts = [(undoing, old, by_old), (undoing, new, by_new)]
    if undoing.takes_the_rest:
        # With only its key, nothing says which columns the row had. The node is emptied instead.
        is_bare = by_old & (ops == "d") & (old.widths() <= len(rule.role_fields(role)))
        parts.insert(0, (CompiledRule(roles, "insert"), old, is_bare))
        if len(nodes := was.filter(is_bare)):
            message = _EMPTIED.format(nodes[-1])
            new.coverage.problems.report(ProblemCode.EMPTIED_NODES, message, count=len(nodes))
    return [write(undo, fields.where(by)) for undo, fields, by in parts if by.any()]
