"""Give rows their generated ids, and find those that would overwrite one another.

A generated id is stored, so its definition, in docs/files.md, must never change. It is the
128-bit BLAKE2b of an edge's *content* and its number among the file's edges of that content.
Polars' own hash differs between versions, so it only tells rows apart within one reading.

Memory: 16 bytes for each generated id, 8 for each given one, and 32 for an edge with no time.
"""

import json
import re
from collections.abc import Callable
from decimal import Decimal
from hashlib import blake2b

import polars as pl

from fyke.problems import ProblemCode
from fyke_server.formats.amounts import NULL_WORDS
from fyke_server.formats.errors import MappingError
from fyke_server.formats.reading import Reading

_MAX_RUN = 1 << 21  # Merging copies a run, so long ones are left alone.
_FLOAT = r"-?(0|[1-9][0-9]*)(\.[0-9]+|(\.[0-9]+)?[eE][+-]?[0-9]+)"
_EXACT_CHARS = 16  # With its point. A float keeps any 15 digits.


class RepeatedPairError(MappingError):
    """Two rows may be two edges, or two states of one."""


class Tally:
    """A multiset of integers, as sorted runs that are merged like the digits of a counter."""

    def __init__(self) -> None:
        self._runs: list[pl.Series] = []

    def add(self, keys: pl.Series) -> pl.Series:
        """Return for each key how often it came before."""
        rows = keys.to_frame("key").with_row_index().sort("key", maintain_order=True)
        run = rows["key"]
        before = (
            self.count(run) + pl.int_range(len(run), eager=True) - run.search_sorted(run, "left")
        )
        while self._runs and len(self._runs[-1]) <= min(2 * len(run), _MAX_RUN):
            run = self._runs.pop().to_frame().merge_sorted(run.to_frame(), "key").to_series()
        self._runs.append(run)
        return before.clone().scatter(rows["index"], before)

    def count(self, keys: pl.Series) -> pl.Series:
        counts = pl.zeros(len(keys), pl.Int64, eager=True)
        for run in filter(len, self._runs):
            starts = run.search_sorted(keys, "left")
            if (run.gather(starts.clip(upper_bound=len(run) - 1)) == keys).any():
                counts += run.search_sorted(keys, "right") - starts
        return counts


def wide_hash(*columns: str | pl.Expr) -> pl.Expr:
    """In 64 bits, two of a billion rows might clash, and a good file be refused."""
    low, high = (pl.struct(*columns).hash(seed).cast(pl.UInt128) for seed in (0, 1))
    return high * 2**64 + low


class RowIds:
    """Sees every edge of one file, in order."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.is_rehearsal = reading.is_rehearsal
        self._contents, self._ids = Tally(), Tally()
        self._pairs, self._pairs_with_properties = Tally(), Tally()

    def identify(self, edges: pl.DataFrame, properties: dict[str, pl.Series]) -> pl.Series:
        """What `assign` needs. A row is `plain` if it is an edge, and no `op` says what it does."""
        anonymous, timed = edges["plain"] & edges["id"].is_null(), edges["ts"].is_not_null()
        parallel = self._reading.mapping.parallel
        generated = anonymous & (parallel | (timed & (not self._reading.origin)))
        filled = (pl.lit(own).fill_null("null") != "null" for own in properties.values())
        untimed = anonymous & ~timed & (bool(properties) and not parallel)
        parts: dict[str, tuple[pl.Series, Callable[[], pl.Expr]]] = {
            "content": (generated & (not self.is_rehearsal), lambda: _content(properties)),
            "id": (edges["plain"] & ~anonymous, lambda: pl.struct("type", "id").hash()),
            "pair": (untimed, lambda: wide_hash("type", "src", "dst")),
            "has_properties": (untimed, lambda: pl.any_horizontal(filled)),
        }
        return edges.with_columns(
            identity=pl.struct(
                (pl.when(rows).then(make()) if rows.any() else pl.lit(None)).alias(name)
                for name, (rows, make) in parts.items()
            )
        )["identity"]

    def assign(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Put the generated id into each `event`. Raises `RepeatedPairError`, with its `row`."""
        if rows["identity"].dtype == pl.Null:
            return rows
        parts = rows["identity"].struct.unnest().with_columns(rows["row"])
        if len(untimed := parts.drop_nulls("pair")):
            self._refuse_repeats(untimed)
        if len(given := parts["id"].drop_nulls()):
            cause = (
                "an edge was replaced by a later row with the same id; map a column that never"
                " repeats, or give --parallel to keep every row, or --op replace if that is meant"
            )
            repeats = int((self._ids.add(given) > 0).sum())
            self._reading.doubt(ProblemCode.REPEATED_IDS, cause, repeats)
        if not len(places := parts["content"].is_not_null().arg_true()):
            return rows
        contents = self._reading.origin + parts["content"].drop_nulls()
        ids = _digests(contents + "0")
        numbers = self._contents.add(ids.bin.reinterpret(dtype=pl.UInt128))
        if len(later := (numbers > 0).arg_true()):
            ids = ids.scatter(later, _digests(contents[later] + numbers[later].cast(pl.String)))
        ids = ids.bin.encode("hex")
        if len(ids) < len(rows):
            ids = ids.clear(len(rows)).scatter(places, ids)
        event = pl.format('{{"generated_id":"{}",{}', ids, pl.col("event").str.strip_prefix("{"))
        return rows.with_columns(event=event.fill_null(pl.col("event")))

    def _refuse_repeats(self, rows: pl.DataFrame) -> None:
        self._pairs_with_properties.add(rows.filter("has_properties")["pair"])
        repeats = rows.filter(self._pairs.add(rows["pair"]) > 0)
        if len(ambiguous := repeats.filter(self._pairs_with_properties.count(repeats["pair"]) > 0)):
            raise RepeatedPairError(
                "this edge has the ends and type of an earlier one, and no time or id tells them"
                " apart; give --parallel to keep both, --op replace to keep the last (in a rule,"
                ' op = "replace"), or --map ts=COLUMN',
                ambiguous["row"][0],
            )


def _digests(texts: pl.Series) -> pl.Series:
    encoded = texts.cast(pl.Binary).to_list()
    return pl.Series([blake2b(text, digest_size=16).digest() for text in encoded], dtype=pl.Binary)


def _content(properties: dict[str, pl.Series]) -> pl.Expr:
    time = pl.col("ts").cast(pl.String).fill_null("")
    parts = [pl.format('["{}","{}","{}","{}"', "type", "src", "dst", time)]
    for name, values in sorted(properties.items()):
        parts.append(pl.concat_str(pl.lit(f",{_compact(name)},"), _canonical_column(values)))
    return pl.concat_str(*parts, pl.lit("]"), ignore_nulls=True)


def _canonical_column(values: pl.Series) -> pl.Series:
    """`_canonical` of each value, as JSON. Only unusual values need Python."""
    texts = values.str.strip_chars('"')
    is_float = texts.str.contains(f"^{_FLOAT}$")
    is_long = (texts.str.len_bytes() > _EXACT_CHARS) | texts.str.contains("[eE]")
    unusual = (values.str.contains(r"^\[|\\") | (is_float & is_long)).arg_true()
    trimmed = texts.str.strip_chars_end("0").str.strip_chars_end(".")
    written = '"' + trimmed.zip_with(is_float, texts) + '"'
    decoded = (json.loads(text, parse_int=str, parse_float=str) for text in values[unusual])
    written = written.scatter(unusual, [_compact(_canonical(value)) for value in decoded])
    return written.set(texts.is_in(["", *NULL_WORDS]).fill_null(False), None)


def _canonical(value: object) -> object:
    """The same for 900, 900.0 and "900", since two exports may give one column different kinds."""
    if isinstance(value, list):
        return list(map(_canonical, value))
    text = value if isinstance(value, str) else _compact(value)
    return f"{Decimal(repr(float(text))).normalize():f}" if re.fullmatch(_FLOAT, text) else text


def _compact(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
