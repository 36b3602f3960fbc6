"""Present a block of records as named columns, whatever their encoding, and test conditions."""

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import filterfalse
from typing import Self

import polars as pl

from fyke.problems import ProblemCode
from fyke_server.ingest.errors import MappingError, Refuse, excerpt
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.schema import WHOLE_MATCH, Kind, Mapping, Scalar, Test

_BOUNDS = {
    "above": operator.gt,
    "below": operator.lt,
    "at_least": operator.ge,
    "at_most": operator.le,
}


class Fields(ABC):
    """A block of entries. An entry is a record, or after `each` one item of a record's list.

    `rows` has the record of each entry, and `faults` the cause for each record that is bad.
    """

    noun = "field"
    is_table = False  # An ambiguous value stops the reading of a table, but only spoils a record.
    escapes = False  # Whether `\;` in a cell is a literal semicolon, as in Gremlin's format.

    def __init__(self, count: int, mapping: Mapping) -> None:
        self.rows = pl.int_range(count, eager=True)
        self.items: pl.Series | None = None  # After `each`, the place of an entry in its list.
        self.mapping = mapping
        self.cast = mapping.cast  # The user's casts, without the kinds that a file declares.
        self.kinds: dict[str, Kind] = {}  # The kinds that the records' own schema declares.
        self.faults: dict[int, str] = {}
        self.coverage = Coverage()

    def __len__(self) -> int:
        return len(self.rows)

    @abstractmethod
    def names(self) -> list[str]:
        """Return the names of the fields that can be properties."""

    @abstractmethod
    def text(self, name: str) -> pl.Series:
        """Return a field as plain text, the form that an id takes. Null means no value."""

    @abstractmethod
    def value(self, name: str) -> pl.Series:
        """Return a field as JSON, the form that a property takes. Null means that it is absent."""

    @abstractmethod
    def lacks(self, name: str) -> pl.Series:
        """Mark the entries that do not have the field at all, not even empty."""

    @abstractmethod
    def each(self, name: str) -> Self:
        """Return an entry for each item of a list field. In them, `name` stands for the item."""

    def inside(self, name: str) -> Self:
        """Return an entry for each item of any lists on the path to a nested field."""
        return self

    def kind(self, name: str) -> Kind | None:
        return self.mapping.cast.get(name) or self.kinds.get(name)

    def is_same(self, name: str, other: str) -> bool:
        return name == other

    def listed(self, name: str) -> pl.Series:
        """Like `text`, but a list gives its items with semicolons between, as in a table."""
        return self.text(name)

    def is_filled(self, name: str) -> pl.Series:
        return self.text(name).is_not_null()

    def look_for(self, names: Iterable[str]) -> Self:
        """Tell `coverage` which of these fields some record has."""
        for name in filterfalse(self.coverage.has_had, names):
            self.coverage.note_field(name, 0, had=not self.lacks(name).all())
        return self

    def where(self, chosen: pl.Series) -> Self:
        return self if chosen.all(ignore_nulls=False) else self.at(chosen.arg_true())

    def refuse(self, bad: pl.Series, cause: str) -> None:
        for row in self.rows.gather(bad.arg_true()):
            self.faults.setdefault(row, cause)

    def refuser(self, name: str, cells: pl.Series) -> Refuse:
        def refuse(bad: pl.Series, cause: str, is_ambiguous: bool) -> None:
            for place in bad.arg_true():
                message = f"{self.noun} {name!r}: {excerpt(cells[place])} {cause}"
                if is_ambiguous and self.is_table:
                    raise MappingError(message, self.rows[place])
                self.faults.setdefault(self.rows[place], message)

        return refuse

    def warn(self, name: str, cause: str, count: int = 1) -> None:
        message = f"the {self.noun} {name!r} {cause}"
        self.coverage.problems.report(ProblemCode.DOUBTFUL_COLUMN, message, count=count, key=name)

    def at(self, places: pl.Series) -> Self:
        """Return the entries at these positions. They share `faults` with this block."""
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


def passing(fields: Fields, tests: dict[str, Test]) -> pl.Series:
    """Mark the entries that pass a rule's `when`. A test sees only what passed the earlier ones."""
    passed = pl.repeat(True, len(fields), eager=True)
    for name, test in tests.items():
        if passed.any():
            results = _test(fields.where(passed), name, test)
            passed = passed.scatter(passed.arg_true(), results)
    return passed


def _test(fields: Fields, name: str, test: Test) -> pl.Series:
    holds = pl.repeat(True, len(fields), eager=True)
    if test.present is not None:
        holds &= fields.is_filled(name) == test.present
    if test.one_of is not None:
        holds &= _is_among(fields, name, test.one_of)
    if test.none_of is not None:
        holds &= ~_is_among(fields, name, test.none_of)
    if test.matches is not None:
        holds &= fields.text(name).str.contains(WHOLE_MATCH.format(test.matches))
    for key, compare in _BOUNDS.items():
        if (bound := getattr(test, key)) is not None:
            values = fields.value(name).replace("null", None)
            numbers = values.cast(pl.Float64, strict=False)
            cause = "is no number; to read it as one, cast it"
            fields.refuser(name, values)(values.is_not_null() & numbers.is_null(), cause, False)
            holds &= compare(numbers, bound)
    return holds.fill_null(False)


def _is_among(fields: Fields, name: str, wanted: Sequence[Scalar]) -> pl.Series:
    """Text and integers are compared as text, so that a long id loses no digit."""
    texts = fields.text(name)
    found = texts.is_in([str(value) for value in wanted if type(value) in (str, int)])
    if truths := [str(value).lower() for value in wanted if type(value) is bool]:
        found |= texts.str.to_lowercase().is_in(truths)
    if numbers := [float(value) for value in wanted if type(value) in (int, float)]:
        fractions = texts.set(~texts.str.contains("[.eE]").fill_null(False), None)
        found |= fractions.cast(pl.Float64, strict=False).is_in(numbers)
        wholes = [str(int(value)) for value in wanted if type(value) is float and not value % 1]
        found |= texts.is_in(wholes)
    return found.fill_null(False)
