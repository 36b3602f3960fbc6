"""Decode only the fields of JSON records that a mapping names, in under half the time."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from operator import attrgetter
from typing import Any, Literal

import msgspec

from fyke_server.formats.mapped.encodings import read_json
from fyke_server.formats.mapped.objects import ABSENT, NOTHING, Object

_Columns = dict[str, Sequence[Any]]


class Picker:
    """No name may be that of a part of another: see `can_pick`."""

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
        objects, faults = read_json(values)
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
