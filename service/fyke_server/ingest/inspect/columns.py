"""Describe each field of a sample, by the words of its name and by its cells."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import compress
from typing import Any

import polars as pl

from fyke.limits import MAX_FUTURE_MS
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.mapping.times import read_times

Row = dict[str, Any]
Keys = dict[str, Any]  # Some keys of a mapping, as they would stand in its file.

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_MAX_COLUMNS = 200  # The cost is quadratic, since every pair of columns is compared.
_INTEGER = re.compile(r"-?\d+")
# Cells that are no ids: a fraction, a negative number, money, a boolean, a clock time, a sentence.
_NO_ID = re.compile(
    r"[-+]?\d*[.,]\d+(e[-+]?\d+)?|-\d+|.*[$€£¥].*\d.*|true|false|yes|no|\d+:\d\d(:\d\d)?|.{200,}",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_DECIMAL = re.compile(r"[-+ $€£¥]*(0|[1-9][\d,]*)(?P<fraction>\.\d+)?")
# A number may be a time if, in one of these units, it falls between 1973 and 2096.
_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LEAST_SECONDS, _MOST_SECONDS = 10**8, 4 * 10**9


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


# Words that say which end of an edge a column is about.
SOURCES = _set(
    "src source from payer sender sending orig origin originator originating debtor debit remitter"
    " caller parent follower citing start"
)
TARGETS = _set(
    "dst dest destination target to payee receiver receiving recipient bene beneficiary creditor"
    " credit counterparty callee child followee followed cited resp responder end"
)
BOUNDS = _set("from to start end")  # These also name the two ends of a range.
# Words for who acts and what is acted on, which give a direction where no other word does.
ACTORS = _set(
    "user account customer client card employee person author buyer member principal"
    " actor subject head"
)
OBJECTS = _set(
    "host hostname server computer machine workstation device resource merchant seller terminal"
    " item product movie film book page"
)
PEERS = _set("friend manager supervisor referrer contact neighbor neighbour peer other object tail")

# Words for what a column holds. A key identifies a node, a name may, and an attribute does not.
KEYS = _set("id uuid guid key number code account address ip iban wallet node vertex")
NAMES = _set("name email title label")
KINDS = ACTORS | OBJECTS | _set("company organisation post forum comment tag station airport")
ATTRIBUTES = _set(
    "bank bic swift routing sort branch country city state region location zip zipcode zone"
    " currency type category class status result format channel protocol proto service domain"
    " mac asn gender language department team token contract"
)
MEASURES = _set(
    "amount value price total sum balance fee cost weight rating score count quantity size length"
    " bytes packets port duration distance age step tick round epoch block nonce gas index row"
    " unnamed year month day hour lat lon lng is flag"
)
AMOUNTS = _set("amount value price total sum balance fee cost")
TIMES = _set("t ts time timestamp date datetime at created creation when")
OTHER_TIMES = _set(
    "birth birthday dob due expiry expires updated modified end ended last deleted deletion"
    " opened closed joined registered signup"
)
RELATIONS = _set("relation relationship predicate")
EVENTS = _set("transaction payment transfer event edge flow message login order trip call")

_KNOWN = SOURCES | TARGETS | PEERS | KEYS | NAMES | KINDS | ATTRIBUTES | MEASURES | TIMES | EVENTS
_SPELLINGS = {
    **dict.fromkeys(("acct", "acc"), "account"),
    **dict.fromkeys(("no", "num", "nr"), "number"),
    **dict.fromkeys(("tx", "txn", "tran", "trans"), "transaction"),
    **dict.fromkeys(("sa", "saddr", "sip"), "src address"),
    **dict.fromkeys(("da", "daddr", "dip"), "dst address"),
    **dict.fromkeys(("addr", "h"), "address"),
    **dict.fromkeys(("p", "sport", "dport"), "port"),
    **{"stime": "start time", "ltime": "last time"},
    **{"amt": "amount", "pkts": "packets", "cc": "card", "cust": "customer", "uid": "id"},
}


@cache
def words_of(name: str) -> tuple[str, ...]:
    """Split a name into words: `srcIP`, `SRC_IP` and `srcip` all give `src` and `ip`."""
    words = (word.lower() for word in _WORD.findall(name))
    joined = re.sub(r"\bcounter party\b", "counterparty", " ".join(words))
    joined = re.sub(r"^([sd]) ip$", r"\1ip", joined)
    return tuple(part for word in joined.split() for part in _known_parts(word) or [word])


def is_known(name: str) -> bool:
    return not _KNOWN.isdisjoint(words_of(name))


def label_of(name: str) -> str:
    """Make a label of a table's name: `order_items` gives `OrderItem`."""
    title = "".join(map(str.title, _WORD.findall(name)[:3]))
    return re.sub("(?<![su])s$", "", re.sub("ies$", "y", title)) or "Record"


def type_of(name: str) -> str:
    return "_".join(_WORD.findall(name)[:3]).upper() or "RECORD"


def _known_parts(word: str, most: int = 3) -> list[str]:
    """Split a word into the known words that it is run together from, or return nothing."""
    if word in _KNOWN or word in _SPELLINGS:
        return _SPELLINGS.get(word, word).split()
    for at in range(2, min(len(word) - 1, 12)) if most > 1 else ():
        head, rest = _known_parts(word[:at], 1), _known_parts(word[at:], most - 1)
        if head and rest:
            return head + rest
    return []


@dataclass(frozen=True, eq=False)
class Column:
    """One field of a sample. `name` is its heading, or its number if that heading is not unique."""

    name: str
    heading: str
    values: Sequence[Any]  # One for each row, and None where that has none.

    @cached_property
    def cells(self) -> list[str]:
        return [str(value) for value in self.values if value is not None]

    @cached_property
    def distinct(self) -> frozenset[str]:
        return frozenset(self.cells)

    @cached_property
    def words(self) -> frozenset[str]:
        return frozenset(words_of(self.heading))

    @cached_property
    def is_integer(self) -> bool:
        return all(map(_INTEGER.fullmatch, self.cells))

    @property
    def is_unique(self) -> bool:
        """Whether every row has a value of its own."""
        return len(self.distinct) == len(self.values)

    @property
    def is_attribute(self) -> bool:
        return bool(self.words & ATTRIBUTES)

    @cached_property
    def may_be_nodes(self) -> bool:
        is_filled = 2 * len(self.cells) > len(self.values)
        is_other = 4 * sum(map(bool, map(_NO_ID.fullmatch, self.cells))) > len(self.cells)
        is_measure = self.words & MEASURES and "id" not in self.words
        is_measure = is_measure or self.words in ({"debit"}, {"credit"})
        is_time = self.words & TIMES or self.time_formats
        return bool(self.heading) and is_filled and not (is_other or is_measure or is_time)

    @cached_property
    def time_formats(self) -> list[Keys]:
        """The settings under which most cells are past times. Numbers need a time's name too."""
        cells = pl.Series(self.cells, dtype=pl.String)
        if 2 * cells.str.contains(r"\d").sum() <= len(cells):
            return []
        numbers = cells.cast(pl.Float64, strict=False).drop_nulls()
        ways: list[Keys] = []
        if not len(numbers):
            ways = [{}, {"date_order": "dmy"}, {"date_order": "mdy"}]
        elif self.words & TIMES:
            ways = [
                {"time_unit": unit}
                for unit, size in _UNITS.items()
                if (numbers / size).is_between(_LEAST_SECONDS, _MOST_SECONDS).all()
            ]
            ways += [{"time_format": "%Y%m%d"}] if numbers.is_between(19e6, 21e6).all() else []
        times = [read_times(cells, Mapping(**way)).drop_nulls() for way in ways]
        most, latest = max(map(len, times), default=0), time.time() * 1000 + MAX_FUTURE_MS
        is_good = (len(read) == most > len(cells) / 2 and (read <= latest).all() for read in times)
        ways = list(compress(ways, is_good))
        return [{}] if {} in ways else ways

    @cached_property
    def moments(self) -> list[int | None]:
        """The column's times, as read by the first of `time_formats`."""
        way = Mapping(**next(iter(self.time_formats), {}))
        return read_times(pl.Series(self.cells, dtype=pl.String), way).to_list()

    @property
    def is_time_of_day(self) -> bool:
        is_filled = len(self.cells) == len(self.values) and bool(self.words & TIMES)
        return is_filled and all(map(_TIME_OF_DAY.fullmatch, self.cells))

    @property
    def has_quoted_amounts(self) -> bool:
        """Whether the column, as a field of JSON, has amounts in quotes, which would stay text."""
        numbers = list(map(_DECIMAL.fullmatch, self.cells))
        if not (all(numbers) and str in map(type, self.values)) or self.words & KEYS:
            return False
        has_fraction = any(number and number["fraction"] for number in numbers)
        return bool(self.words & AMOUNTS or (has_fraction and "version" not in self.words))

    def needs_float(self, is_json: bool) -> bool:
        """Whether the column has amounts past 64 bits, such as wei, or quoted amounts in JSON."""
        is_amount = self.is_integer and bool(self.words & AMOUNTS)
        is_huge = is_amount and any(abs(float(cell)) >= 2**63 for cell in self.cells)
        return is_huge or (is_json and self.has_quoted_amounts)

    def shared_with(self, other: "Column") -> float:
        """Return the Jaccard similarity of two columns' values, or 0 if one is mostly a copy."""
        same = sum(a == b for a, b in zip(self.values, other.values, strict=True))
        if 2 * same > len(self.values):
            return 0
        return len(self.distinct & other.distinct) / len(self.distinct | other.distinct)


def columns_of(rows: Sequence[Row], headed: dict[str, str] | None = None) -> list[Column]:
    """Return the columns that hold no lists. `headed` has the headings of the numbered columns."""
    names = list(dict.fromkeys(name for row in rows for name in row if name))[:_MAX_COLUMNS]
    columns = (
        Column(name, (headed or {}).get(name, name), [row.get(name) for row in rows])
        for name in names
    )
    return [column for column in columns if {list, dict}.isdisjoint(map(type, column.values))]
