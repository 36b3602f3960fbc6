"""Write a JSON object for each row of some columns.

Joining strings is most of the cost of reading a table. So the members that every row has are
joined in one pass, and those that none has cost nothing.
"""

import json

import polars as pl

_Piece = str | pl.Expr


class ObjectWriter:
    """A row lacks a member where its value is null, or `where` is not true."""

    def __init__(self) -> None:
        self._common: list[list[_Piece]] = []
        self._partial: list[pl.Expr] = []

    def json(self, name: str, values: pl.Series, where: pl.Series | None = None) -> None:
        self._add(name, [pl.lit(values)], values.is_not_null(), where)

    def text(self, name: str, escaped: pl.Series, where: pl.Series | None = None) -> None:
        self._add(name, ['"', pl.lit(escaped), '"'], escaped.is_not_null(), where)

    def object(self, name: str, inner: "ObjectWriter", where: pl.Series) -> None:
        """An empty object is left out."""
        if inner._common:
            self._add(name, inner._pieces(), where, None)
        elif inner._partial:
            values = pl.select(inner.written()).to_series()
            self.json(name, values, where & (values != "{}"))

    def written(self) -> pl.Expr:
        return _joined(self._pieces())

    def _add(self, name: str, value: list[_Piece], has: pl.Series, where: pl.Series | None) -> None:
        has, member = has if where is None else has & where, [f"{json.dumps(name)}:", *value]
        if has.all(ignore_nulls=False):
            self._common.append(member)
        elif has.any():
            self._partial.append(pl.when(has).then(_joined(member)))

    def _pieces(self) -> list[_Piece]:
        pieces = [piece for member in self._common for piece in (",", *member)][1:]
        if self._partial:
            # After common members, an empty first part puts a comma before each of the others.
            parts = [pl.lit(""), *self._partial] if pieces else self._partial
            pieces.append(pl.concat_str(parts, separator=",", ignore_nulls=True))
        return ["{", *pieces, "}"]


def _joined(pieces: list[_Piece]) -> pl.Expr:
    merged: list[_Piece] = []
    for piece in pieces:
        if isinstance(piece, str) and merged and isinstance(last := merged[-1], str):
            merged[-1] = last + piece
        else:
            merged.append(piece)
    return pl.concat_str(pl.lit(piece) if isinstance(piece, str) else piece for piece in merged)
