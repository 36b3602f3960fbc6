"""Tables that declare their own columns: KONECT, Matrix Market, Zeek's logs and Parquet."""

import re
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl

from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files.delimited import Block, Layout, read_rows, rows_of
from fyke_server.ingest.files.reading import Reading
from fyke_server.ingest.mapping.schema import BLANKS, Kind, Mapping, cast_flag
from fyke_server.ingest.text import Piece

Table = tuple[Layout, Iterator[Block]]
Reader = Callable[[str, Iterator[Piece], Reading], Table]  # Takes the file's top, and all pieces.

_ROWS_PER_BLOCK = 50_000
_SIDES = {"src": "left:", "dst": "right:"}  # Each side of a bipartite graph is numbered from 1.
_ONE_WAY = "each edge of a symmetric graph is stored once, so match it without an arrow"
_ZEEK_KINDS = {
    **dict.fromkeys(("count", "int", "port"), "int"),
    **dict.fromkeys(("double", "interval"), "float"),
    "bool": "bool",
    "time": "time(s)",
}


def reader_of(top: str) -> Reader | None:
    if re.match(r"% *(sym|asym|bip) +\w+ *\n", top):
        return _konect
    if re.match(r"(?i)%+MatrixMarket\b", top):
        return _matrix_market
    return _zeek if top.startswith("#separator ") else None


def _layout(delimiter: str, names: list[str], reading: Reading, **implied: object) -> Layout:
    mapping = Mapping.model_validate({"comments": True, **implied}).overlaid(reading.mapping)
    return Layout(delimiter, mapping.columns or names, mapping)


def _konect(top: str, pieces: Iterator[Piece], reading: Reading) -> Table:
    shape, weights = top[1:].split(None, 2)[:2]
    width = max([2, *(len(row.cells(BLANKS)) for row in rows_of(top, reading.mapping)[:1])])
    names = ["src", "dst", "op" if weights == "dynamic" else "weight", "ts"][:width]
    if shape == "sym":
        reading.note(1, _ONE_WAY)
    layout = _layout(BLANKS, names, reading, time_unit="s", prefix=_SIDES if shape == "bip" else {})
    return layout, read_rows(pieces, layout, reading)


def _matrix_market(top: str, pieces: Iterator[Piece], reading: Reading) -> Table:
    banner = " ".join(top.partition("\n")[0].lower().split()[1:])
    kind = re.fullmatch(r"matrix coordinate (real|double|integer|pattern) (\S+)", banner)
    if not kind:
        cause = "is no graph; that takes a coordinate matrix of real, integer or pattern entries"
        raise InputError(reading.file, 1, f"a Matrix Market {banner!r} {cause}")
    size = re.match(r"(?:[ \t]*(?:%.*)?\n)*+ *(\d+)[ \t]+(\d+)[ \t]+(\d+)\s*?\n", top)
    if not size:
        raise InputError(reading.file, None, "the numbers of rows, columns and entries are missing")
    if kind[2] != "general":
        reading.note(1, _ONE_WAY)
    sides = {} if int(size[1]) == int(size[2]) else _SIDES
    if sides:
        reading.note(1, "the matrix is not square, so its ids start with left: and right:")
    names = ["src", "dst"] if kind[1] == "pattern" else ["src", "dst", "weight"]
    cast = dict.fromkeys(["3"] if names[2:] else [], "int" if kind[1] == "integer" else "float")
    layout = _layout(BLANKS, names, reading, prefix=sides, cast=cast, decimal=".")
    layout = layout._replace(start=size[0].count("\n") + 1)

    def counted(promised: int) -> Iterator[Block]:
        found = 0
        for block in read_rows(pieces, layout, reading):
            found += len(block.lines) + len(block.faults)
            row, column = (cells.cast(pl.Int64, strict=False) for cells in block.columns[:2])
            fits = row.is_between(1, int(size[1])) & column.is_between(1, int(size[2]))
            for line in block.lines.filter(fits.ne_missing(True)):
                cause = f"the entry is outside the matrix, which is {size[1]} by {size[2]}"
                raise InputError(reading.file, line, cause)
            yield block
        if found != promised:
            cause = f"this promises {promised:,} entries, but the file has {found:,}"
            raise InputError(reading.file, layout.start - 1, cause)

    return layout, counted(int(size[3]))


def _zeek(top: str, pieces: Iterator[Piece], reading: Reading) -> Table:
    stated = re.match(r"#separator (?:\\x([0-7][0-9a-f])|(.))\n", top)
    delimiter = (stated[2] or chr(int(stated[1], 16))) if stated else "\t"
    said = dict(reversed(re.findall(r"(?m)^#(\w+).(.*)", top)))
    names, types = (said.get(key, "").split(delimiter) for key in ("fields", "types"))
    if "fields" not in said:
        raise InputError(reading.file, None, "this Zeek log has no #fields line")
    cast = {str(number): _zeek_kind(kind) for number, kind in enumerate(types, 1) if kind}
    ends = {"src": "id.orig_h", "dst": "id.resp_h"}
    has_ends = set(ends.values()) <= set(names) and "node" not in reading.mapping.map
    implied = {"cast": cast, "map": ends if has_ends else {}, "quotes": False, "decimal": "."}
    layout = _layout(delimiter, names, reading, time_unit="s", **implied)
    nothing = [said.get("unset_field", "-"), said.get("empty_field", "(empty)")]

    def checked(piece: Piece) -> Piece:
        """Logs that were joined with `cat` must all have the same columns."""
        for found in re.finditer(r"#fields.(.*)", piece.text):
            if found[1] != said["fields"] and piece.text[found.start() - 1] == "\n":
                line = piece.line + piece.text.count("\n", 0, found.start())
                raise InputError(piece.file, line, "the fields change here; load each log apart")
        return piece

    def cleaned(number: int, cells: pl.Series) -> pl.Series:
        cells = cells.replace(nothing, None)
        is_list = cast.get(str(number), "").endswith("[]")
        items = {";": r"\x3b", said.get("set_separator", ","): ";"}
        return cells.str.replace_many(items) if is_list else cells

    blocks = read_rows(map(checked, pieces), layout, reading)
    return layout, (raw._replace(columns=[*map(cleaned, count(1), raw.columns)]) for raw in blocks)


def _zeek_kind(declared: str) -> str:
    container, _, item = declared.removesuffix("]").partition("[")
    kind = _ZEEK_KINDS.get(item or container, "string")
    return kind.replace("time(s)", "float") + "[]" if item else kind


def read_parquet(file: str, mapping: Mapping) -> Table:
    """Read Parquet as columns of text. A row's number stands for its line."""
    rows = pl.scan_parquet(Path(file).resolve(), glob=False, hive_partitioning=False)
    schema = _readable(file, rows.collect_schema)
    names = mapping.columns or schema.names()
    if len(names) != len(schema):
        raise InputError(file, None, f"it has {len(schema)} columns, and --columns {len(names)}")
    kinds: dict[str, Kind] = {}
    texts = []
    for name, (stored, dtype) in zip(names, schema.items(), strict=True):
        kinds[name] = _parquet_kind(dtype)
        if mapping.cast.get(name) == "ignore":
            texts.append(pl.col(stored).is_null().cast(pl.String))
        elif dtype.is_nested() or dtype in (pl.Binary, pl.Duration):
            advice = f"save it as text, or if it is not needed give {cast_flag(name, 'ignore')}"
            raise InputError(file, None, f"column {name!r} holds {dtype}; {advice}")
        else:
            texts.append(_as_text(pl.col(stored), dtype))
    mapping = Mapping(cast=kinds, decimal=".").overlaid(mapping)
    return Layout(",", names, mapping), _slices(file, rows.select(texts))


def _parquet_kind(dtype: pl.DataType) -> Kind:
    if dtype.is_decimal():
        return "decimal"
    if dtype.is_numeric():
        return "int" if dtype.is_integer() else "float"
    return "bool" if dtype == pl.Boolean else "string"


def _as_text(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype == pl.Datetime:
        return column.dt.convert_time_zone("UTC").dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
    if dtype.is_float():
        # pandas stores integers as floats once one is missing, and that one as NaN. 7.0 is node 7.
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String).replace("", None)


def _slices(file: str, rows: pl.LazyFrame) -> Iterator[Block]:
    # Each slice reads only its own row groups, and nothing is read ahead of the caller.
    for start in range(0, _readable(file, rows.select(pl.len()).collect).item(), _ROWS_PER_BLOCK):
        frame = _readable(file, rows.slice(start, _ROWS_PER_BLOCK).collect)
        yield Block(pl.int_range(len(frame), eager=True) + start + 1, frame.get_columns(), {})


def _readable(file: str, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0]
        raise InputError(file, None, f"cannot read it as Parquet: {cause}") from None
