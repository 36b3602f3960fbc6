"""Decode records into objects, and present the fields of those as columns.

`payer.id` is the field of that name, or else `id` inside `payer`. A column is gathered and written
as JSON by loops that run in C, and Polars does the rest.
"""

import base64
import codecs
import csv
import re
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from itertools import chain, repeat
from operator import attrgetter
from typing import Any, Literal, Self, TypeVar

import msgspec
import polars as pl

from fyke.errors import json_cause
from fyke_server.ingest.mapping.fields import Fields
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.mapping.values import (
    AMOUNT_NAME,
    LIST_SEPARATOR,
    ValueReader,
    has_any,
    text_warnings,
)

Object = dict[str, Any]

# A field costs some work for every record of a block, whether or not the record has it.
MAX_FIELDS = 1000
MAX_DOTS = 32  # A name is looked for on both sides of each of its dots.
_MAX_SCALE = 20_000  # The largest scale of a decimal. PostgreSQL's limit is lower.
NOTHING: Object = {}
ABSENT = msgspec.Raw(b"")

_ADVICE = "; list the rule's props"
_AMOUNT_HINT = r"[\p{Sc}=]|\d([., ]|\P{ASCII})| \d|^0x"  # A quick first test for amounts.
_BASE64 = r"^[A-Za-z0-9+/]{2,11}={1,2}$"  # Up to 64 bits, which holds most decimals.
_encoder = msgspec.json.Encoder()

T = TypeVar("T")

# A stream has no first rows to decide a column's kind by, so each cell is read on its own.
_PLAIN = re.compile(r"true|false|-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?")
# A number with a fraction keeps its text, and so all of its digits.
_objects = msgspec.json.Decoder(Object, float_hook=msgspec.Raw)
_Columns = dict[str, Sequence[Any]]


class TooManyFieldsError(Exception):
    pass


class ObjectFields(Fields):
    """Fields of objects. `context` has the columns from outside the objects, such as `$key`."""

    splits_objects = True  # Whether the fields of a nested object are properties of their own.

    def __init__(
        self, objects: Sequence[Object], mapping: Mapping, context: dict[str, Sequence[Any]]
    ) -> None:
        super().__init__(len(objects), mapping)
        self._given: dict[str, Sequence[Any]] = {"": objects, **context}
        self._gathered: dict[str, Sequence[Any]] = {}
        self._written: dict[str, pl.Series] = {}

    def names(self) -> list[str]:
        found: list[str] = []
        parents = deque([""])
        while parents:
            parent = parents.popleft()
            keys: set[str] = set().union(*self._objects(parent))
            for name in sorted(f"{parent}.{key}" if parent else key for key in keys if key):
                found.append(name)
                if len(found) > MAX_FIELDS:
                    raise TooManyFieldsError(f"the record has over {MAX_FIELDS:,} fields{_ADVICE}")
                if name.count(".") > MAX_DOTS:
                    raise TooManyFieldsError(f"a field's name has over {MAX_DOTS} dots{_ADVICE}")
                if self.kind(name) != "ignore" and self._has_parts(name):
                    parents.append(name)
        return list(dict.fromkeys(found))

    def text(self, name: str) -> pl.Series:
        cells, kind = self._json(name), self.kind(name)
        # A time or a decimal keeps all of its digits, since it may be part of a key.
        is_as_given = kind is None or kind.startswith(("time", "decimal", "ignore"))
        return self._text_of(name, cells if is_as_given else self.value(name))

    def value(self, name: str) -> pl.Series:
        return self._value_of(name, self._json(name))

    def _value_of(self, name: str, cells: pl.Series) -> pl.Series:
        if (kind := self.kind(name)) is None:
            nulls = [_encoder.encode(text).decode() for text in self.mapping.null]
            cells = cells.replace(nulls, "null") if nulls else cells
            # An object is no property. Its parts are, under their own names.
            cells = cells.set(cells.str.starts_with("{").fill_null(False), None)
            self._warn_of_numbers(name, cells.filter(cells.str.contains(r'^\[?"[^0-9=]*[0-9=]')))
            return cells
        is_kept = (cells.str.starts_with("[") & kind.endswith("[]")).fill_null(True)
        if self.mapping.decimal == "," and kind != "string":  # JSON's own numbers have a point.
            cells = cells.str.replace(r"^(-?[0-9]+)\.", "$1,")
        kind = "decimal" if kind.startswith("decimal") else kind
        texts = self._text_of(name, cells.set(is_kept, None))
        values = ValueReader(name, kind, self.mapping).read(texts, self.refuser(name, texts))
        return cells.zip_with(is_kept, values.fill_null("null"))

    def _warn_of_numbers(self, name: str, cells: pl.Series) -> None:
        """Warn of amounts in quotes. They stay text, as a stream has no sample to infer from."""
        texts = cells.head(100).str.extract('"([^"]*)"')
        if texts.str.contains("" if AMOUNT_NAME.search(name) else _AMOUNT_HINT).any():
            for warning in text_warnings(name, texts, texts.str.contains(_BASE64)):
                self.warn(name, warning)

    def lacks(self, name: str) -> pl.Series:
        return self._json(name).is_null()

    def is_filled(self, name: str) -> pl.Series:
        return (self._json(name) != "null").fill_null(False)

    def listed(self, name: str) -> pl.Series:
        cells = self._json(name)
        is_list = cells.str.contains(r'^\[("[^"\\]*",?)*\]$').fill_null(False)
        items = cells.str.strip_chars('["]').str.replace_all('","', LIST_SEPARATOR, literal=True)
        return items.zip_with(is_list, self._text_of(name, cells.set(is_list, None)))

    def widths(self) -> pl.Series:
        """Return how many top-level fields each record has."""
        return pl.Series(list(map(len, self._given[""])), dtype=pl.Int64)

    def at(self, places: pl.Series) -> Self:
        other, listed = super().at(places), places.to_list()
        other._given = {key: [*map(held.__getitem__, listed)] for key, held in self._given.items()}
        other._gathered, other._written = {}, {}
        return other

    def each(self, name: str) -> Self:
        empty = (None, ABSENT)
        return self._opened(name, [[] if value in empty else value for value in self._values(name)])

    def inside(self, name: str) -> Self:
        for parent in (name[:dot] for dot in _dots(name)):
            if list in set(map(type, values := self._values(parent))):
                self = self._opened(parent, values)
        return self

    def _opened(self, name: str, values: Sequence[Any]) -> Self:
        is_flat = set(map(type, values)) == {list} and list not in map(type, chain(*values))
        lists = values if is_flat else list(map(_items, values))
        other = self._repeated(pl.Series(list(map(len, lists)), dtype=pl.Int64))
        other._given[name] = list(chain.from_iterable(lists))
        return other

    def _has_parts(self, name: str) -> bool:
        return self.splits_objects and dict in set(map(type, self._values(name)))

    def _values(self, name: str) -> Sequence[Any]:
        if name in self._given:
            return self._given[name]
        if name not in self._gathered:
            values = list(map(dict.get, self._given[""], repeat(name), repeat(ABSENT)))
            # A nested key may have dots of its own, as `app.kubernetes.io/name` does.
            for dot in reversed(_dots(name)):
                parent, key = name[:dot], name[dot + 1 :]
                nested = list(map(dict.get, self._objects(parent), repeat(key), repeat(ABSENT)))
                if values.count(ABSENT) == len(values):
                    values = nested
                else:
                    values = [b if a is ABSENT else a for a, b in zip(values, nested, strict=True)]
            self._gathered[name] = values
        return self._gathered[name]

    def _objects(self, name: str) -> Sequence[Object]:
        values = self._values(name)
        if set(map(type, values)) <= {dict}:
            return values
        return [value if type(value) is dict else NOTHING for value in values]

    def _json(self, name: str) -> pl.Series:
        if name not in self._written:
            self._written[name] = self._write(name, self._values(name))
        return self._written[name]

    def _write(self, name: str, values: Sequence[Any]) -> pl.Series:
        # A decimal that is cast to another kind still needs its schema's scale.
        kinds = self.mapping.cast.get(name, "") + self.kinds.get(name, "")
        if scale := re.search(r"decimal\((.*?)\)", kinds):
            values = list(map(decimal_of, values, repeat(int(scale[1]))))
        lines = pl.Series([_encoder.encode_lines(values).decode()]).str.split("\n").explode()
        return lines.head(len(values)).replace("", None)

    def _text_of(self, name: str, cells: pl.Series) -> pl.Series:
        if not (has_any(cells, "[{\\") or (cells == "null").any()):
            return cells.str.strip_chars('"')
        is_whole = cells.str.contains(r"^[\[{]").fill_null(False)
        self.refuser(name, cells)(is_whole, "is a list or an object, not one value", False)
        cells = cells.set(is_whole | cells.eq_missing("null"), None)
        is_text = cells.str.starts_with('"').fill_null(False)
        return cells.set(~is_text, None).str.json_decode(pl.String).zip_with(is_text, cells)


def decimal_of(text: Any, scale: int) -> object:
    """Decode Kafka Connect's decimal: base64 of big-endian two's complement, so with no point."""
    if type(text) is not str:
        return text
    with suppress(ValueError):
        digits = int.from_bytes(base64.b64decode(text or "=", validate=True), signed=True)
        if abs(scale) < _MAX_SCALE:
            return msgspec.Raw(f"{Decimal(f'{digits}e{-scale}'):f}")
    return text if "." in text else f"{text} (no base64)"


def _dots(name: str) -> list[int]:
    return [at for at, letter in enumerate(name) if at and letter == "."]


def _items(value: Any) -> list[Any]:
    """Return the items for `each`. A lone value is one item, and nested lists are flattened."""
    if type(value) is not list:
        return [value]
    if list not in map(type, value):
        return value
    is_nested = (type(item) is list and {*map(type, item)} <= {dict, list} for item in value)
    return list(chain.from_iterable(map(_items, value))) if all(is_nested) else value


def read_objects(
    values: Sequence[bytes | None], mapping: Mapping
) -> tuple[list[Object], dict[int, str]]:
    decode = partial(_row, mapping) if mapping.format == "delimited" else _objects.decode
    return read_each(decode, values, NOTHING)


def read_each(
    decode: Callable[[Any], T], values: Sequence[bytes | None], blank: T
) -> tuple[list[T], dict[int, str]]:
    """Decode the values, and return the faults by row. An unreadable record becomes `blank`."""
    try:
        return list(map(decode, values)), {}
    except (ValueError, TypeError, RecursionError):
        pass
    found, faults = [], {}
    for row, value in enumerate(values):
        try:
            found.append(decode((value or b"").removeprefix(codecs.BOM_UTF8)))
        except (ValueError, RecursionError) as error:
            found.append(blank)
            faults[row] = _cause(value, error)
    return found, faults


def _cause(value: bytes | None, error: Exception) -> str:
    if not value:
        return "the record has no value"
    if value[0] == 0:
        return "the record starts with a zero byte, as Avro from a schema registry does; send JSON"
    if isinstance(error, msgspec.ValidationError):
        return f"the record is not of the mapping's format: {error}"
    return str(error) if type(error) is ValueError else json_cause(error)


def _row(mapping: Mapping, value: bytes) -> Object:
    text = str(value, mapping.encoding or "utf-8-sig").strip("\r\n")
    try:
        cells = next(csv.reader([text], delimiter=mapping.delimiter or ",", strict=True))
    except csv.Error as error:
        raise ValueError(f"the record is no row of cells: {error}") from None
    if len(cells) != len(mapping.columns):
        raise ValueError(f"the record has {len(cells)} cells, not {len(mapping.columns)}")
    row: Object = {}
    for name, cell in zip(mapping.columns, map(str.strip, cells), strict=True):
        is_text = name == "id" or name in mapping.cast or cell in mapping.null
        row[name] = msgspec.Raw(cell) if _PLAIN.fullmatch(cell) and not is_text else cell or ABSENT
    return row


class ProjectingDecoder:
    """Decodes only the named fields of JSON, in under half the time. See `can_project`."""

    def __init__(self, names: Collection[str]) -> None:
        shape, paths = _shape(names)
        self._decode = msgspec.json.Decoder(shape, float_hook=msgspec.Raw).decode
        self._getters = {name: attrgetter(path) for name, path in paths.items()}

    def read(self, values: Sequence[Any]) -> tuple[list[Object], _Columns, dict[int, str]]:
        """Return objects, columns and faults. The columns serve unless some record misfits."""
        with suppress(ValueError, TypeError, RecursionError):
            structs = list(map(self._decode, values))
            columns: _Columns = {name: [*map(get, structs)] for name, get in self._getters.items()}
            return [NOTHING] * len(values), columns, {}
        objects, faults = read_each(_objects.decode, values, NOTHING)
        # A flaw in an unused field must not fail a record only because another has misfit.
        for row in list(faults):
            with suppress(ValueError, TypeError, RecursionError):
                one = self._decode(values[row])
                objects[row] = {name: get(one) for name, get in self._getters.items()}
                del faults[row]
        return objects, {}, faults


def can_project(names: Collection[str]) -> bool:
    parents = {name[:at] for name in names for at, letter in enumerate(name) if letter == "."}
    # msgspec takes no field whose name needs an escape.
    is_plain = all(name.isprintable() and not {'"', "\\"} & set(name) for name in names)
    return is_plain and parents.isdisjoint(names) and not any("" in n.split(".") for n in names)


def _shape(names: Collection[str]) -> tuple[Any, dict[str, str]]:
    """Build a struct type for these fields, and return it with the attribute path of each.

    A key with a dot in it takes precedence over a nested field, so a record that has such a key
    must fail to decode.
    """
    fields: dict[str, tuple[Any, Any]] = {}
    paths = {}
    for key in dict.fromkeys(name.partition(".")[0] for name in names):
        attribute = f"f{len(fields)}"
        if key in names:
            fields[key], paths[key] = (Any, ABSENT), attribute
        else:
            parts = [name.removeprefix(f"{key}.") for name in names if name.startswith(f"{key}.")]
            inner, inner_paths = _shape(parts)
            fields[key] = inner, inner()
            paths |= {f"{key}.{name}": f"{attribute}.{path}" for name, path in inner_paths.items()}
    for name in names:
        while "." in name:
            fields[name], name = (Literal["\0"], "\0"), name.rpartition(".")[0]
    members = [(f"f{at}", *field) for at, field in enumerate(fields.values())]
    keys = {f"f{at}": key for at, key in enumerate(fields)}
    return msgspec.defstruct("Projection", members, rename=keys, frozen=True, gc=False), paths
