"""Read records as objects. Another encoding, such as Avro, is one more function like these."""

import codecs
import csv
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any, Literal, TypeVar

import msgspec

from fyke.events.faults import json_cause
from fyke_server.ingest.mapping.objects import ABSENT, NOTHING, Object
from fyke_server.ingest.mapping.schema import Mapping

T = TypeVar("T")

# A stream has no first rows to decide a column's kind by, so each cell is read on its own.
_PLAIN = re.compile(r"true|false|-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?")
# A number with a fraction keeps its text, and so all of its digits.
_objects = msgspec.json.Decoder(Object, float_hook=msgspec.Raw)
_Columns = dict[str, Sequence[Any]]


def read_objects(
    values: Sequence[bytes | None], mapping: Mapping
) -> tuple[list[Object], dict[int, str]]:
    decode = partial(_row, mapping) if mapping.format == "delimited" else _objects.decode
    return read_each(decode, values, NOTHING)


def read_each(
    decode: Callable[[Any], T], values: Sequence[bytes | None], blank: T
) -> tuple[list[T], dict[int, str]]:
    """Decode all at once, and singly only on failure. An unreadable record gives `blank`."""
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


class Picker:
    """Decodes only these fields of JSON, in under half the time. They must pass `can_pick`."""

    def __init__(self, names: Collection[str]) -> None:
        shape, paths = _shape(names)
        self._decode = msgspec.json.Decoder(shape, float_hook=msgspec.Raw).decode
        self._getters = {name: attrgetter(path) for name, path in paths.items()}

    def read(self, values: Sequence[Any]) -> tuple[list[Object], _Columns, dict[int, str]]:
        """Columns by name, or whole objects if some record has another shape; and any faults."""
        with suppress(ValueError, TypeError, RecursionError):
            picked = list(map(self._decode, values))
            columns: _Columns = {
                name: list(map(get, picked)) for name, get in self._getters.items()
            }
            return [NOTHING] * len(values), columns, {}
        objects, faults = read_each(_objects.decode, values, NOTHING)
        # A flaw in a field that nothing reads must not count just because of another record.
        for row in list(faults):
            with suppress(ValueError, TypeError, RecursionError):
                one = self._decode(values[row])
                objects[row] = {name: get(one) for name, get in self._getters.items()}
                del faults[row]
        return objects, {}, faults


def can_pick(names: Collection[str]) -> bool:
    parents = {name[:at] for name in names for at, letter in enumerate(name) if letter == "."}
    # msgspec takes no field whose name needs an escape.
    is_plain = all(name.isprintable() and not {'"', "\\"} & set(name) for name in names)
    return is_plain and parents.isdisjoint(names) and not any("" in n.split(".") for n in names)


def _shape(names: Collection[str]) -> tuple[Any, dict[str, str]]:
    """A struct for these fields, and the path of attributes to each.

    A key with a dot in it goes before a nested field, so a record with one must fail to decode.
    """
    fields: dict[str, tuple[Any, Any]] = {}
    paths = {}
    for key in dict.fromkeys(name.partition(".")[0] for name in names):
        attribute = f"f{len(fields)}"
        if key in names:
            fields[key], paths[key] = (Any, ABSENT), attribute
        else:
            parts = [name.removeprefix(f"{key}.") for name in names if name.startswith(f"{key}.")]
            inner, own = _shape(parts)
            fields[key] = inner, inner()
            paths |= {f"{key}.{name}": f"{attribute}.{path}" for name, path in own.items()}
    for name in names:
        while "." in name:
            fields[name], name = (Literal["\0"], "\0"), name.rpartition(".")[0]
    members = [(f"f{at}", *field) for at, field in enumerate(fields.values())]
    keys = {f"f{at}": key for at, key in enumerate(fields)}
    return msgspec.defstruct("Picked", members, rename=keys, frozen=True, gc=False), paths
