"""Turn a pandas or Polars frame of edges into events, without importing either library."""

import math
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any, Literal

from fyke.errors import EventError
from fyke.notebooks.conversion import Converter, Event, Events, TimeUnit, named_fields

_FIELDS = ("src", "dst", "id", "type", "ts", "op", "src_labels", "dst_labels")
_ROWS_AT_ONCE = 8192  # As Python objects, rows take many times the frame's memory.


def is_frame(value: object) -> bool:
    """Test two attributes, since a Series has `iloc` too, and a LazyFrame has `columns`."""
    kind = type(value)
    return hasattr(kind, "columns") and (hasattr(kind, "iloc") or hasattr(kind, "get_column"))


def from_frame(
    frame: Any,
    fields: Mapping[str, Any] | None = None,
    *,
    type: str | None = None,
    label: str | None = None,
    op: Literal["insert", "replace", "update", "delete"] | None = None,
    parallel: bool | str = False,
    props: Collection[Any] | None = None,
    time_unit: TimeUnit = "ms",
) -> Events:
    """One edge event for each row. `fields` names the columns, as in `{"src": "payer"}`.

    A column with a field's name needs no entry. The others become properties, or only `props`.
    `type` and `op` are for the rows that have none, and `label` is for every node. `parallel`
    gives each edge its row's number as an id, after this text if it is text. Without one of `op`
    and `parallel`, rows that have no id and no time must not repeat a pair with properties.
    """
    if not is_frame(frame):
        kind = frame.__class__.__name__
        hint = "; call its collect() first" if kind == "LazyFrame" else ""
        raise TypeError(f"expected a pandas or Polars DataFrame, not a {kind}{hint}")
    columns = list(frame.columns)
    named = named_fields(fields, _FIELDS)
    _check_columns(columns, named, [*(fields or {}).values(), *(props or ())])
    named = {field: column for field, column in named.items() if column in columns}
    if parallel and "id" in named:
        raise EventError(f"the column {named['id']!r} has the edges' ids; leave out parallel=")
    converter = Converter(named, props, time_unit)
    used = columns if props is None else [*dict.fromkeys([*named.values(), *props])]
    prefix = parallel if isinstance(parallel, str) else ""
    if not (parallel or op or "op" in named):
        valued = [column for column in columns if column not in named.values()]
        _refuse_repeats(frame, named, valued if props is None else list(props), type or "EDGE")

    def events() -> Iterator[Event]:
        for row, record in enumerate(_records(frame, used)):
            event = converter.event(record, partial("row {}, column".format, row))
            if parallel:
                event["generated_id"] = f"{prefix}{row}"
            if op is not None:
                event.setdefault("op", op)
            if type is not None:
                event.setdefault("type", type)
            by_id = (parallel or "id" in event) and event.get("op") in ("update", "delete")
            for end in ("src", "dst"):
                if end not in event and not by_id:
                    raise EventError(f"row {row}, column {named[end]!r}: an edge needs both ends")
                if end in event and label is not None:
                    event.setdefault(f"{end}_labels", []).append(label)
            yield event

    return Events(events)


def _check_columns(columns: list[Any], named: Mapping[str, Any], asked: list[Any]) -> None:
    present = ", ".join(map(repr, columns)) or "none"
    for column in columns:
        if columns.count(column) > 1:
            raise EventError(f"the frame has more than one column {column!r}")
    for column in asked:
        if column not in columns:
            raise EventError(f"the frame has no column {column!r}; it has {present}")
    for end in ("src", "dst"):
        if named.get(end) not in columns:
            raise EventError(
                f"say which column holds {end}, as in from_frame(frame, {{{end!r}: COLUMN}}); "
                f"the frame has {present}"
            )


def _refuse_repeats(frame: Any, named: Mapping[str, Any], props: list[Any], kind: str) -> None:
    """Raise if a row would take the place of an earlier one, and either has properties."""
    if not props or any(
        not _has_gaps(frame[named[field]]) for field in {"id", "ts"} & named.keys()
    ):
        return
    earlier: dict[tuple[str, ...], tuple[int, bool]] = {}
    for row, record in enumerate(_records(frame, [*dict.fromkeys([*named.values(), *props])])):
        src, dst, own_kind, *identity = (
            record[named[field]] if field in named else None
            for field in ("src", "dst", "type", "id", "ts")
        )
        if src is None or dst is None or not all(map(_is_missing, identity)):
            continue
        has_props = not all(_is_missing(record[column]) for column in props)
        pair = str(src), str(dst), kind if own_kind is None else str(own_kind)
        first, had_props = earlier.setdefault(pair, (row, has_props))
        if first != row and (has_props or had_props):
            raise EventError(
                f"rows {first} and {row} both go from {src!r:.60} to {dst!r:.60}, with no id and "
                "no time; to keep every row, give parallel= a text that no other frame has, or to "
                "keep the last, give op='replace'"
            )


def _has_gaps(series: Any) -> bool:
    if hasattr(series, "iloc"):
        return bool(series.isna().any())
    return bool(series.null_count() or (series.dtype.is_float() and series.is_nan().any()))


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _records(frame: Any, columns: list[Any]) -> Iterator[dict[Any, Any]]:
    """Read by column: pandas gives a row one type, which would turn large ids into floats."""
    for first in range(0, len(frame), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        for values in zip(*(_values(frame[column], rows) for column in columns), strict=True):
            yield dict(zip(columns, values, strict=True))


def _values(series: Any, rows: slice) -> list[Any]:
    if not hasattr(series, "iloc"):
        return list(series[rows].to_list())
    part = series.iloc[rows]
    pairs = zip(part.tolist(), part.isna().tolist(), strict=True)
    return [None if is_missing else value for value, is_missing in pairs]
