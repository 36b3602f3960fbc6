"""Read Parquet as a table whose columns declare their kinds. A row's number stands for its line."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from fyke_server.formats.errors import InputError
from fyke_server.formats.layout import Layout
from fyke_server.formats.mapping import Kind, Mapping
from fyke_server.formats.rows import Block

_ROWS_PER_BLOCK = 50_000


def read_parquet(file: str, mapping: Mapping) -> tuple[Layout, Iterator[Block]]:
    with _readable(file):
        rows = pl.scan_parquet(Path(file).resolve(), glob=False, hive_partitioning=False)
        schema = rows.collect_schema()
    names = mapping.columns or schema.names()
    if len(names) != len(schema):
        raise InputError(file, None, f"it has {len(schema)} columns, and --columns {len(names)}")
    kinds: dict[str, Kind] = {}
    texts = []
    for name, (stored, dtype) in zip(names, schema.items(), strict=True):
        kinds[name] = _kind(dtype)
        if mapping.cast.get(name) == "ignore":
            texts.append(pl.col(stored).is_null().cast(pl.String))
        elif dtype.is_nested() or dtype in (pl.Binary, pl.Duration):
            cause = f"column {name!r} holds {dtype}, which is not read; give --cast {name}=ignore"
            raise InputError(file, None, cause)
        else:
            texts.append(_text(pl.col(stored), dtype))
    mapping = Mapping(cast=kinds, decimal=".").overlaid(mapping)
    return Layout(",", names, mapping), _blocks(file, rows.select(texts))


def _kind(dtype: pl.DataType) -> Kind:
    if dtype.is_decimal():
        return "decimal"
    if dtype.is_numeric():
        return "int" if dtype.is_integer() else "float"
    return "bool" if dtype == pl.Boolean else "string"


def _text(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype == pl.Datetime:
        return column.dt.convert_time_zone("UTC").dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
    if dtype.is_float():
        # pandas stores integers as floats once one is missing, and that one as NaN. 7.0 is node 7.
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String).replace("", None)


def _blocks(file: str, rows: pl.LazyFrame) -> Iterator[Block]:
    with _readable(file):
        # Each slice reads only its own row groups, and nothing is read ahead of the caller.
        for start in range(0, rows.select(pl.len()).collect().item(), _ROWS_PER_BLOCK):
            frame = rows.slice(start, _ROWS_PER_BLOCK).collect()
            numbers = pl.int_range(start + 1, start + 1 + len(frame), eager=True)
            yield Block(numbers, frame.get_columns(), {})


@contextmanager
def _readable(file: str) -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0]
        raise InputError(file, None, f"cannot read it as Parquet: {cause}") from None
