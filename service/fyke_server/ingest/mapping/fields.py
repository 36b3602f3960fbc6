"""A block of records as columns, found by name: what a recipe reads, whatever the encoding."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import filterfalse
from typing import Self

import polars as pl

from fyke.problems import ProblemCode
from fyke_server.ingest.files.coverage import Coverage
from fyke_server.ingest.files.errors import MappingError, Refuse, excerpt
from fyke_server.ingest.files.header import Header
from fyke_server.ingest.files.values import LIST_SEPARATOR, ValueReader
from fyke_server.ingest.mapping.schema import Kind, Mapping

# They last from one block of a table to the next. The items of a column have their own.
Readers = dict[tuple[int, bool], ValueReader]


class Fields(ABC):
    """`rows` has the record that each entry came from, and `faults` says which records are bad."""

    noun = "field"
    stops = False  # Whether a value that is in doubt stops the reading, or only spoils its record.
    escapes = False  # Whether `\;` is a semicolon.

    def __init__(self, count: int, mapping: Mapping) -> None:
        self.rows = pl.int_range(count, eager=True)
        self.items: pl.Series | None = None  # After `each`, the place of an entry in its list.
        self.mapping = mapping
        self.cast = mapping.cast  # Only what the user gave, without a file's own kinds.
        self.kinds: dict[str, Kind] = {}  # What the records say of themselves, as by a schema.
        self.faults: dict[int, str] = {}
        self.coverage = Coverage()

    def __len__(self) -> int:
        return len(self.rows)

    @abstractmethod
    def names(self) -> list[str]:
        """The fields that can be properties."""

    @abstractmethod
    def text(self, name: str) -> pl.Series:
        """As an id takes it. Null where it has no value."""

    @abstractmethod
    def value(self, name: str) -> pl.Series:
        """As a property takes it, in JSON. Null where the record says nothing of it."""

    @abstractmethod
    def lacks(self, name: str) -> pl.Series:
        """Where there is no such field, not even an empty one."""

    @abstractmethod
    def each(self, name: str) -> Self:
        """An entry for each item of a list, in which `name` stands for the item."""

    def inside(self, name: str) -> Self:
        """An entry for each item of the lists on the way to a field."""
        return self

    def kind(self, name: str) -> Kind | None:
        return self.mapping.cast.get(name) or self.kinds.get(name)

    def is_same(self, name: str, other: str) -> bool:
        return name == other

    def listed(self, name: str) -> pl.Series:
        """As `text`, but a list is its items, parted as in a table's cell."""
        return self.text(name)

    def is_filled(self, name: str) -> pl.Series:
        return self.text(name).is_not_null()

    def look_for(self, names: Iterable[str]) -> Self:
        """Note which of these fields some record has."""
        for name in filterfalse(self.coverage.has_had, names):
            self.coverage.note_field(name, 0, had=not self.lacks(name).all())
        return self

    def where(self, chosen: pl.Series) -> Self:
        return self if chosen.all(ignore_nulls=False) else self.at(chosen.arg_true())

    def refuse(self, bad: pl.Series, cause: str) -> None:
        for row in self.rows.gather(bad.arg_true()):
            self.faults.setdefault(row, cause)

    def refuser(self, name: str, cells: pl.Series) -> Refuse:
        def refuse(bad: pl.Series, cause: str, in_doubt: bool) -> None:
            for place in bad.arg_true():
                own = f"{self.noun} {name!r}: {excerpt(cells[place])} {cause}"
                if in_doubt and self.stops:
                    raise MappingError(own, self.rows[place])
                self.faults.setdefault(self.rows[place], own)

        return refuse

    def doubt(self, name: str, cause: str, count: int = 1) -> None:
        message = f"the {self.noun} {name!r} {cause}"
        self.coverage.problems.report(ProblemCode.DOUBTFUL_COLUMN, message, count=count, key=name)

    def at(self, places: pl.Series) -> Self:
        """These entries, which go on sharing `faults`."""
        other = copy.copy(self)
        other.rows = self.rows.gather(places)
        other.items = None if self.items is None else self.items.gather(places)
        return other

    def _repeated(self, lengths: pl.Series) -> Self:
        places = pl.int_range(len(self), eager=True).repeat_by(lengths).explode().drop_nulls()
        other = self.at(places)
        firsts = other.rows.search_sorted(other.rows, "left")
        other.items = pl.int_range(len(other), eager=True) - firsts
        return other


class TableFields(Fields):
    noun = "column"
    stops = True

    def __init__(self, header: Header, cells: Sequence[pl.Series], readers: Readers) -> None:
        super().__init__(len(cells[0]), header.mapping)
        self.header, self.readers, self.escapes = header, readers, header.escapes
        self._cells = list(cells)
        self._split: int | None = None

    def names(self) -> list[str]:
        return self.header.names

    def text(self, name: str) -> pl.Series:
        return self._cells[self.header.column(name)]

    def value(self, name: str) -> pl.Series:
        at, kind = self.header.column(name), self.kind(name) or self.header.default_kind
        fresh = ValueReader(name, kind, self.mapping, self.escapes)
        reader = self.readers.setdefault((at, at == self._split), fresh)
        return reader.read(self._cells[at], self.refuser(name, self._cells[at]))

    def lacks(self, name: str) -> pl.Series:
        return pl.repeat(not self.header.find(name), len(self), eager=True)

    def kind(self, name: str) -> Kind | None:
        return self.header.kinds.get(self.header.column(name))

    def is_same(self, name: str, other: str) -> bool:
        return self.header.column(name) == self.header.column(other)

    def at(self, places: pl.Series) -> Self:
        other = super().at(places)
        other._cells = [cells.gather(places) for cells in self._cells]
        return other

    def each(self, name: str) -> Self:
        lists = self.text(name).str.extract_all(rf"[^{LIST_SEPARATOR}\s][^{LIST_SEPARATOR}]*")
        other = self._repeated(lists.list.len().fill_null(0))
        other._split = self.header.column(name)
        other._cells[other._split] = lists.explode().drop_nulls().str.strip_chars()
        return other
