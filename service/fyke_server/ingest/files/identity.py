"""Give rows their generated ids, and find those that would overwrite one another.

A generated id is stored, so its definition, in docs/files.md, must never change. It is the
128-bit BLAKE2b of an edge's *content* and its number among the file's edges of that content.
Polars' own hash differs between versions, so it only tells rows apart within one reading.

Memory: 16 bytes for a generated id or a node, 8 for a given id, and 32 for an edge with no time.
"""

import json
import re
from collections.abc import Collection
from decimal import Decimal
from hashlib import blake2b

import polars as pl

from fyke.problems import ProblemCode
from fyke_server.ingest.errors import MappingError
from fyke_server.ingest.files.reading import REPEATED_PAIR, Reading
from fyke_server.ingest.mapping.values import NULL_WORDS, json_object, json_text
from fyke_server.ingest.mapping.writing import Draft

_MAX_RUN = 1 << 21  # Merging copies a run, so long ones are left alone.
_FLOAT = r"-?(0|[1-9][0-9]*)(\.[0-9]+|(\.[0-9]+)?[eE][+-]?[0-9]+)"
_UTC_TIME = r"^([0-9]{4}-[0-9]{2}-[0-9]{2})(?:[T ]([0-9:.]*?)[0:.]*(?:Z|\+00:00)?)?$"
_EXACT_CHARS = 16  # Counting the decimal point. A float keeps any 15 digits.


class Multiset:
    """A multiset of integers, as sorted runs that are merged like the digits of a counter."""

    def __init__(self) -> None:
        self._runs: list[pl.Series] = []

    def add(self, keys: pl.Series) -> pl.Series:
        """Add the keys, and return for each how many equal keys came before it."""
        rows = keys.to_frame("key").with_row_index().sort("key", maintain_order=True)
        run = rows["key"]
        in_run = pl.int_range(len(run), eager=True) - run.search_sorted(run, "left")
        before = self.count(run) + in_run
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


class RowIds:
    """Generates ids and watches for repeats. It must be given every row of one file, in order."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.is_dry_run = reading.is_dry_run
        self._contents, self._ids = Multiset(), Multiset()
        self._nodes, self._node_contents = Multiset(), Multiset()
        self._pairs, self._pairs_with_properties = Multiset(), Multiset()

    def assign(self, draft: Draft, bad: Collection[int], only_inserts: bool) -> Draft:
        """Fill in `generated_id`, but not for the `bad` records. Raises `MappingError`."""
        rows, reading = draft.rows, self._reading
        is_insert = (rows["op"] == "insert") & ~rows["has_op"] & ~rows["row"].is_in(list(bad))
        is_plain = is_insert & rows["node"].is_null()
        is_anonymous, is_timed = is_plain & rows["id"].is_null(), rows["ts"].is_not_null()
        if not reading.mapping.op and (is_node := is_insert & ~is_plain & ~is_timed).any():
            self._warn_of_replaced_nodes(draft.where(is_node))
        if only_inserts and len(named := rows.filter(is_plain & ~is_anonymous)):
            repeats = self._ids.add(named.select("type", "id").hash_rows()) > 0
            cause = (
                "an edge was replaced by a later row with the same id; map a column that never"
                " repeats, or give --parallel to keep every row, or --op replace if that is meant"
            )
            reading.warn(ProblemCode.REPEATED_IDS, cause, int(repeats.sum()))
        if not reading.mapping.parallel:
            if only_inserts and draft.props and (is_anonymous & ~is_timed).any():
                self._refuse_repeats(draft.where(is_anonymous & ~is_timed))
            is_anonymous &= is_timed & (not reading.origin)
        if self.is_dry_run or not is_anonymous.any():
            return draft
        contents = reading.origin + _content(draft.where(is_anonymous))
        ids = _digests(contents + "0")
        numbers = self._contents.add(ids.bin.reinterpret(dtype=pl.UInt128))
        later = (numbers > 0).arg_true()
        ids = ids.scatter(later, _digests(contents[later] + numbers[later].cast(pl.String)))
        ids = rows["generated_id"].scatter(is_anonymous.arg_true(), ids.bin.encode("hex"))
        return draft._replace(rows=rows.with_columns(generated_id=ids))

    def _warn_of_replaced_nodes(self, draft: Draft) -> None:
        ids, props = draft.rows["node"], json_object(draft.props) if draft.props else pl.lit("{}")
        contents = draft.rows.select("node", "labels", props=props).hash_rows()
        lost = (self._nodes.add(ids.hash()) > 0) & (self._node_contents.add(contents) == 0)
        cause = "a node was replaced by a later row; give --op merge to join them, or --op replace"
        self._reading.warn(ProblemCode.REPEATED_IDS, f"{cause} if that is meant", int(lost.sum()))

    def _refuse_repeats(self, draft: Draft) -> None:
        # In 64 bits, two of a billion rows might clash, and a good file be refused.
        low, high = (pl.struct("type", "src", "dst").hash(seed).cast(pl.UInt128) for seed in (0, 1))
        rows = draft.rows.select("row", pair=high * 2**64 + low)
        values = (column.fill_null("null") for column in draft.props.values())
        has_any = pl.any_horizontal(column != "null" for column in values)
        self._pairs_with_properties.add(rows.filter(has_any)["pair"])
        repeats = rows.filter(self._pairs.add(rows["pair"]) > 0)
        for row in repeats.filter(self._pairs_with_properties.count(repeats["pair"]) > 0)["row"]:
            raise MappingError(REPEATED_PAIR, row)


def _digests(texts: pl.Series) -> pl.Series:
    encoded = texts.cast(pl.Binary).to_list()
    return pl.Series([blake2b(text, digest_size=16).digest() for text in encoded], dtype=pl.Binary)


def _content(draft: Draft) -> pl.Series:
    fields = draft.rows.select("type", "src", "dst", "ts").cast(pl.String).fill_null("")
    parts = [*map(json_text, fields)]
    for name, values in sorted(draft.props.items()):
        parts.append(f"{_compact(name)}," + _canonical_column(values))
    items = pl.concat_str(map(pl.lit, parts), separator=",", ignore_nulls=True)
    return pl.select(pl.format("[{}]", items)).to_series()


def _canonical_column(values: pl.Series) -> pl.Series:
    """Apply `_canonical` to a column of JSON. Only unusual values go through Python."""
    texts = values.str.strip_chars('"')
    is_float = texts.str.contains(f"^{_FLOAT}$")
    is_long = (texts.str.len_bytes() > _EXACT_CHARS) | texts.str.contains("[eE]")
    unusual = (values.str.contains(r"^\[|\\") | (is_float & is_long)).arg_true()
    trimmed = texts.str.strip_chars_end("0").str.strip_chars_end(".")
    words = texts.str.replace(_UTC_TIME, "${1}T${2}").str.replace("(?i-u)^true$", "true")
    written = '"' + trimmed.zip_with(is_float, words.str.replace("(?i-u)^false$", "false")) + '"'
    decoded = (json.loads(text, parse_int=str, parse_float=str) for text in values[unusual])
    written = written.scatter(unusual, [_compact(_canonical(value)) for value in decoded])
    return written.set(texts.is_in(["", *NULL_WORDS]).fill_null(False), None)


def _canonical(value: object) -> object:
    """Spell 900, 900.0 and "900" alike, since two exports may give one column different kinds."""
    if isinstance(value, list):
        return list(map(_canonical, value))
    text = value if isinstance(value, str) else _compact(value)
    return f"{Decimal(repr(float(text))).normalize():f}" if re.fullmatch(_FLOAT, text) else text


def _compact(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
