"""The fields of decoded objects. `payer.id` is a field of that name, or else `id` in `payer`.

A column is gathered and written as JSON by loops that run in C, and Polars takes it from there.
"""

import base64
import re
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import chain, repeat
from typing import Any, Self

import msgspec
import polars as pl

from fyke_server.ingest.files.amounts import AMOUNT_NAME, text_doubts
from fyke_server.ingest.files.values import LIST_SEPARATOR, ValueReader, has_any
from fyke_server.ingest.mapping.fields import Fields
from fyke_server.ingest.mapping.schema import Mapping

Object = dict[str, Any]

# A field costs some work for every record of a block, whether or not the record has it.
MAX_FIELDS = 1000
MAX_DOTS = 32  # A name is looked for on both sides of each of its dots.
_MAX_SCALE = 20_000  # Of a decimal. PostgreSQL's is less.
NOTHING: Object = {}
ABSENT = msgspec.Raw(b"")

_ADVICE = "; list the rule's props"
_AMOUNT_HINT = r"[\p{Sc}=]|\d([., ]|\P{ASCII})| \d|^0x"  # One search spares most text several.
_BASE64 = r"^[A-Za-z0-9+/]{2,11}={1,2}$"  # Of no more than 64 bits, as a decimal mostly is.
_encoder = msgspec.json.Encoder()


class TooManyFieldsError(Exception):
    pass


class ObjectFields(Fields):
    """`context` has what is known of each record besides its value, such as `$key`."""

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
            self._doubt_text(name, cells.filter(cells.str.contains(r'^\[?"[^0-9=]*[0-9=]')))
            return cells
        is_kept = (cells.str.starts_with("[") & kind.endswith("[]")).fill_null(True)
        if self.mapping.decimal == "," and kind != "string":  # JSON's own numbers have a point.
            cells = cells.str.replace(r"^(-?[0-9]+)\.", "$1,")
        kind = "decimal" if kind.startswith("decimal") else kind
        texts = self._text_of(name, cells.set(is_kept, None))
        values = ValueReader(name, kind, self.mapping).read(texts, self.refuser(name, texts))
        return cells.zip_with(is_kept, values.fill_null("null"))

    def _doubt_text(self, name: str, cells: pl.Series) -> None:
        """A record's own kinds stand, since a stream has no first rows to decide by."""
        texts = cells.head(100).str.extract('"([^"]*)"')
        if texts.str.contains("" if AMOUNT_NAME.search(name) else _AMOUNT_HINT).any():
            for doubt in text_doubts(name, texts, texts.str.contains(_BASE64)):
                self.doubt(name, doubt)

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
        """How many fields each record has at its top."""
        return pl.Series(list(map(len, self._given[""])), dtype=pl.Int64)

    def at(self, places: pl.Series) -> Self:
        other, listed = super().at(places), places.to_list()
        other._given = {key: list(map(own.__getitem__, listed)) for key, own in self._given.items()}
        other._gathered, other._written = {}, {}
        return other

    def each(self, name: str) -> Self:
        empty = (None, ABSENT)
        return self._opened(name, [[] if own in empty else own for own in self._values(name)])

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
        return dict in set(map(type, self._values(name)))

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
    """Kafka Connect sends base64 of big-endian two's complement, in which no point can be."""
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
    """One item needs no list around it. A list of lists of objects is those objects."""
    if type(value) is not list:
        return [value]
    if list not in map(type, value):
        return value
    is_nested = (type(own) is list and {*map(type, own)} <= {dict, list} for own in value)
    return list(chain.from_iterable(map(_items, value))) if all(is_nested) else value
