"""Read records as objects. Another encoding, such as Avro, is one more function like these."""

import codecs
import csv
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import msgspec

from fyke.events.faults import json_cause
from fyke_server.formats.mapped.objects import ABSENT, NOTHING, Object
from fyke_server.formats.mapping import Mapping

T = TypeVar("T")

# A stream has no first rows to decide a column's kind by, so each cell is read on its own.
_PLAIN = re.compile(r"true|false|-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?")
# A number with a fraction keeps its text, and so all of its digits.
_objects = msgspec.json.Decoder(Object, float_hook=msgspec.Raw)


def read_json(values: Sequence[bytes | None]) -> tuple[list[Object], dict[int, str]]:
    return read_each(_objects.decode, values, NOTHING)


def read_delimited(
    values: Sequence[bytes | None], mapping: Mapping
) -> tuple[list[Object], dict[int, str]]:
    return read_each(partial(_row, mapping), values, NOTHING)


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
