"""Tables whose first line says how to read the rest: KONECT, Matrix Market and Zeek's logs."""

import re
from collections.abc import Callable, Iterator

import polars as pl

from fyke_server.formats.errors import InputError
from fyke_server.formats.layout import Layout, rows_of
from fyke_server.formats.mapping import BLANKS, Mapping
from fyke_server.formats.reading import Reading
from fyke_server.formats.rows import Block, read_rows
from fyke_server.formats.text import Piece

# It takes the top of the file, and all of the file's pieces.
Reader = Callable[[str, Iterator[Piece], Reading], tuple[Layout, Iterator[Block]]]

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


def _konect(top: str, pieces: Iterator[Piece], reading: Reading) -> tuple[Layout, Iterator[Block]]:
    shape, weights = top[1:].split(None, 2)[:2]
    width = max([2, *(len(row.cells(BLANKS)) for row in rows_of(top, reading.mapping)[:1])])
    names = ["src", "dst", "op" if weights == "dynamic" else "weight", "ts"][:width]
    if shape == "sym":
        reading.note(1, _ONE_WAY)
    layout = _layout(BLANKS, names, reading, time_unit="s", prefix=_SIDES if shape == "bip" else {})
    return layout, read_rows(pieces, layout, reading)


def _matrix_market(
    top: str, pieces: Iterator[Piece], reading: Reading
) -> tuple[Layout, Iterator[Block]]:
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
    cast = {"weight": "int" if kind[1] == "integer" else "float"}
    layout = _layout(BLANKS, names, reading, prefix=sides, cast=cast, decimal=".")
    layout = layout._replace(start=size[0].count("\n") + 1)

    def counted(promised: int) -> Iterator[Block]:
        count = 0
        for block in read_rows(pieces, layout, reading):
            count += len(block.lines) + len(block.faults)
            yield block
        if count != promised:
            cause = f"this promises {promised:,} entries, but the file has {count:,}"
            raise InputError(reading.file, layout.start - 1, cause)

    return layout, counted(int(size[3]))


def _zeek(top: str, pieces: Iterator[Piece], reading: Reading) -> tuple[Layout, Iterator[Block]]:
    stated = re.match(r"#separator (?:\\x([0-7][0-9a-f])|(.))\n", top)
    delimiter = (stated[2] or chr(int(stated[1], 16))) if stated else "\t"
    said = dict(reversed(re.findall(r"(?m)^#(\w+).(.*)", top)))
    names, types = (said.get(key, "").split(delimiter) for key in ("fields", "types"))
    if "fields" not in said:
        raise InputError(reading.file, None, "this Zeek log has no #fields line")
    cast = {name: _zeek_kind(own) for name, own in zip(names, types, strict=False) if own}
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

    def cleaned(name: str, cells: pl.Series) -> pl.Series:
        cells = cells.replace(nothing, None)
        is_list = cast.get(name, "").endswith("[]")
        items = {";": r"\x3b", said.get("set_separator", ","): ";"}
        return cells.str.replace_many(items) if is_list else cells

    blocks = read_rows(map(checked, pieces), layout, reading)
    return layout, (own._replace(columns=[*map(cleaned, names, own.columns)]) for own in blocks)


def _zeek_kind(declared: str) -> str:
    container, _, item = declared.removesuffix("]").partition("[")
    kind = _ZEEK_KINDS.get(item or container, "string")
    return kind.replace("time(s)", "float") + "[]" if item else kind
