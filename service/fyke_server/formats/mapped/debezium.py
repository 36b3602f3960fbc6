"""Keep the graph in step with tables, from the changes of their rows.

Invariant: the graph holds what the recipes make of each row as it is now. Every node and edge is
named by its row's key, so a change needs nothing but the new row, and a delete nothing but the key.
A node is merged into and removed from, never replaced or deleted, since other rows may share it.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import polars as pl

from fyke_server.formats.coverage import Coverage
from fyke_server.formats.mapped.conditions import passing
from fyke_server.formats.mapped.envelopes import (
    Envelope,
    Membership,
    casts_in,
    decode_key,
    placeholders,
    read_envelopes,
)
from fyke_server.formats.mapped.objects import NOTHING, Object, ObjectFields
from fyke_server.formats.mapped.recipes import Recipe
from fyke_server.formats.mapped.writing import by_record, render, write
from fyke_server.formats.mapping import Mapping, Role
from fyke_server.formats.records import Records
from fyke_server.formats.values import json_text, unscaled

_TOMBSTONE = Envelope(op="tombstone")
_NO_TRANSACTION = Membership()
_WITH_ROW = ["c", "r", "u"]
_KNOWN = [*_WITH_ROW, "d", "m", "t", _TOMBSTONE.op]
_MARKS = {"transaction": pl.String, "order": pl.Int64, "expected": pl.Int64}
_NO_ROW = "the delete names no row: neither `before` nor its key has {}; check the REPLICA IDENTITY"


class Changes:
    """Beside its events, a record gets the `transaction` that it belongs to, and its `order` there.
    The end of one has how many changes of the mapping's tables are `expected`."""

    def __init__(self, mapping: Mapping, recipes: Sequence[Recipe], coverage: Coverage) -> None:
        self._mapping, self._recipes, self._coverage = mapping, recipes, coverage

    def blank(self) -> pl.DataFrame:
        return by_record([], 1).hstack(pl.DataFrame(schema=_MARKS).clear(1))

    def map(
        self, records: Records, context: dict[str, Sequence[Any]]
    ) -> tuple[pl.DataFrame, dict[int, str]]:
        outer, faults = read_envelopes(records.values)
        changes = [_inner(envelope) for envelope in outer]
        schemas = [bytes(envelope.schema) if envelope else b"" for envelope in outer]
        olds = list(map(attrgetter("before"), changes))
        for row, key in enumerate(records.keys):
            if olds[row] is None and changes[row].op in ("u", "d", _TOMBSTONE.op):
                olds[row], schema = decode_key(key)
                schemas[row] = schemas[row] or schema
        sources = list(map(attrgetter("source"), changes))
        block = _Block(changes, olds, context | {"$source": sources}, records.topic, faults)

        written: list[pl.DataFrame] = []
        distinct = {schema: number for number, schema in enumerate(dict.fromkeys(schemas))}
        numbers = pl.Series(list(map(distinct.__getitem__, schemas)), dtype=pl.Int64)
        is_mapped = block.is_of(self._recipes)
        for schema, number in distinct.items():
            if (chosen := is_mapped & (numbers == number)).any():
                written += self._write(block, chosen, schema)
        # A table may be quiet for long. Only the rows that no rule takes hint at a misspelled one.
        strays = int((block.ops.is_in(_WITH_ROW) & ~is_mapped).sum())
        for recipe in (own for own in self._recipes if own.table):
            self._coverage.note_rule(recipe.name, strays, made=False)
        block.refuse(~block.ops.is_in(_KNOWN) & ~block.is_boundary(), "it is no Debezium change")
        block.refuse(is_mapped & (block.ops == "t"), "a truncation does not say which rows went")
        marks = self._marks(changes, is_mapped)
        return by_record(written, len(records)).hstack(marks), faults

    def _write(self, block: "_Block", chosen: pl.Series, schema: bytes) -> list[pl.DataFrame]:
        try:
            casts = casts_in(schema) | self._mapping.cast
        except ValueError as error:
            block.refuse(chosen, f"its schema is unreadable: {error}")
            return []
        new, old = block.rows(self._mapping.model_copy(update={"cast": casts}))
        new.coverage = self._coverage
        removals, writes = [], []
        for recipe in self._recipes:
            ops = block.ops.set(~(chosen & block.is_of([recipe])), "")
            if self._mapping.transaction_topic:  # Its delete was part of a step, and came before.
                ops = ops.replace(_TOMBSTONE.op, "")
            has_row = ops.is_in(_WITH_ROW)
            is_written = has_row.clone()
            if has_row.any():
                rows = new.where(has_row).look_for(recipe.expected)
                is_written.scatter(has_row.arg_true(), _applies(recipe, rows))
            if is_written.any():
                upsert = replace(recipe, op="merge" if recipe.of_node else "update")
                writes.append(write(upsert, new.where(is_written)))
            removals += _removals(recipe, ops, is_written, new, old)
            taken = is_written | ops.is_in(["d", _TOMBSTONE.op])
            recipe.note_use(self._coverage, int(has_row.sum()), int(taken.sum()))
        # What one recipe takes back, another may write.
        return removals + writes

    def _marks(self, changes: Sequence[Envelope], is_mapped: pl.Series) -> pl.DataFrame:
        memberships = [change.transaction or _NO_TRANSACTION for change in changes]
        ids = pl.Series(list(map(attrgetter("id"), memberships)), dtype=pl.String)
        orders = pl.Series(
            list(map(attrgetter("total_order"), memberships)), dtype=pl.String, strict=False
        )
        ids, expected = ids.set(~is_mapped, None), ids.clear(len(ids)).cast(pl.Int64)
        if ends := [row for row, change in enumerate(changes) if change.status == "END"]:
            ids.scatter(ends, [str(changes[row].id) for row in ends])
            expected.scatter(ends, [self._expected(changes[row]) for row in ends])
        # PostgreSQL's ids end in the log position of each record.
        ids = ids.str.replace(r"^([0-9]+):[0-9]+$", "$1")
        return pl.DataFrame([ids, orders.cast(pl.Int64, strict=False), expected], schema=_MARKS)

    def _expected(self, end: Envelope) -> int:
        tables = tuple(f".{recipe.table}" if recipe.table else "" for recipe in self._recipes)
        counts = end.data_collections or ()
        return sum(own.event_count for own in counts if f".{own.data_collection}".endswith(tables))


class _Block:
    def __init__(
        self,
        changes: Sequence[Envelope],
        olds: Sequence[Object | None],
        context: dict[str, Sequence[Any]],
        topic: str | None,
        faults: dict[int, str],
    ) -> None:
        self._changes, self._context, self._faults = changes, context, faults
        self._news = [change.after or NOTHING for change in changes]
        self._olds = [old or NOTHING for old in olds]
        self.ops = pl.Series(list(map(attrgetter("op"), changes)), dtype=pl.String).fill_null("")
        sources = ObjectFields(context["$source"], Mapping(), {})
        space = sources.text("schema").fill_null(sources.text("db")).fill_null("")
        # A tombstone has no source, but a topic is named after its table.
        self._tables = ("." + space + "." + sources.text("table")).fill_null(f".{topic}")

    def is_of(self, recipes: Sequence[Recipe]) -> pl.Series:
        """Which records are about a table that one of these takes."""
        found = self.ops.clear(len(self.ops)).is_not_null()
        for table in {recipe.table for recipe in recipes}:
            found |= self._tables.str.ends_with(f".{table}" if table else "")
        return found & (self.ops != "")

    def is_boundary(self) -> pl.Series:
        statuses = pl.Series(list(map(attrgetter("status"), self._changes)), dtype=pl.String)
        return statuses.is_in(["BEGIN", "END"]).fill_null(False)

    def rows(self, mapping: Mapping) -> tuple[ObjectFields, ObjectFields]:
        """Each record's row after its change, and what is known of it before."""
        new, old = (_RowFields(own, mapping, self._context) for own in (self._news, self._olds))
        new.faults = old.faults = self._faults
        return new, old

    def refuse(self, bad: pl.Series, cause: str) -> None:
        for row in bad.arg_true():
            self._faults.setdefault(row, cause)


class _RowFields(ObjectFields):
    """A column is one property, whatever it holds, so that the next change replaces all of it."""

    def text(self, name: str) -> pl.Series:
        cause = f"column {name!r} was too large to be sent unchanged; set REPLICA IDENTITY FULL"
        self.refuse(self._is_unchanged(self._as_sent(name)), cause)
        return super().text(name)

    def lacks(self, name: str) -> pl.Series:
        return self._as_sent(name).is_null()

    def is_filled(self, name: str) -> pl.Series:
        return (self._as_sent(name) != "null").fill_null(False)

    def _as_sent(self, name: str) -> pl.Series:
        return super()._json(name)

    def _has_parts(self, name: str) -> bool:
        return False

    def _json(self, name: str) -> pl.Series:
        cells = self._as_sent(name)
        cells = cells.set(self._is_unchanged(cells), None)
        if not cells.str.starts_with("{").any():
            return cells
        # A decimal of no fixed scale carries its own.
        parts = cells.str.extract_groups(r'^\{"scale":(-?\d+),"value":"([^"]*)"\}$').struct.unnest()
        digits, scales = unscaled(parts["2"]), parts["1"].cast(pl.Int64, strict=False)
        numbers = digits.zip_with(scales == 0, digits + "e" + (-scales).cast(pl.String))
        is_object = cells.str.starts_with("{").fill_null(False)
        return numbers.fill_null(json_text(cells).zip_with(is_object, cells))

    def _is_unchanged(self, cells: pl.Series) -> pl.Series:
        return cells.is_in(placeholders(self.mapping.unchanged)).fill_null(False)


def _inner(envelope: Envelope | None) -> Envelope:
    if envelope is None or (envelope.payload is None and len(envelope.schema)):
        return _TOMBSTONE
    return envelope.payload or envelope


def _applies(recipe: Recipe, rows: ObjectFields) -> pl.Series:
    """A foreign key that is null means no edge. One that is missing is a mistake in the rule."""
    applies = passing(rows, recipe.when)
    for name in recipe.role_fields("src", "dst") if not recipe.of_node else ():
        applies &= rows.is_filled(name) | rows.lacks(name)
    return applies


def _removals(
    recipe: Recipe, ops: pl.Series, is_written: pl.Series, new: ObjectFields, old: ObjectFields
) -> list[pl.DataFrame]:
    """Take back what was made of a row that is gone, has another id, or no longer passes."""
    role: Role = "node" if recipe.of_node else "id"
    may_be_stale = ops.is_in(["u", "d", _TOMBSTONE.op]) | ((ops == "r") & ~is_written)
    if not may_be_stale.any():
        return []
    new, old = new.where(may_be_stale), old.where(may_be_stale)
    ops, is_written = ops.filter(may_be_stale), is_written.filter(may_be_stale)
    was, now = render(recipe.roles[role], old), render(recipe.roles[role], new)
    wanted = " and ".join(map(repr, recipe.role_fields(role)))
    old.refuse((ops == "d") & was.is_null(), _NO_ROW.format(wanted))
    by_old, by_new = was.is_not_null() & was.ne_missing(now), now.is_not_null() & ~is_written

    roles = {own: recipe.roles[own] for own in (role, "type") if own in recipe.roles}
    if not recipe.of_node:
        undoing = Recipe(roles, "delete")
        return [
            write(undoing, own.where(by)) for own, by in ((old, by_old), (new, by_new)) if by.any()
        ]
    nulls = dict.fromkeys(recipe.props, "null")
    undoing = Recipe(roles, "remove", recipe.labels, {**nulls}, recipe.takes_the_rest)
    parts = [(undoing, old, by_old), (undoing, new, by_new)]
    if recipe.takes_the_rest:
        # With only its key, nothing says which columns the row had. The node is emptied instead.
        is_bare = by_old & (ops == "d") & (old.widths() <= len(recipe.role_fields(role)))
        parts.insert(0, (Recipe(roles, "insert"), old, is_bare))
    return [write(own, fields.where(by)) for own, fields, by in parts if by.any()]
