"""Which records pass a rule's `when`."""

import operator
from collections.abc import Sequence

import polars as pl

from fyke_server.ingest.files.rules import Scalar, Test, whole_match
from fyke_server.ingest.mapping.fields import Fields

_BOUNDS = {
    "above": operator.gt,
    "below": operator.lt,
    "at_least": operator.ge,
    "at_most": operator.le,
}


def passing(fields: Fields, tests: dict[str, Test]) -> pl.Series:
    """A test sees only the records that passed those before it, so it may rely on them."""
    passed = pl.repeat(True, len(fields), eager=True)
    for name, test in tests.items():
        if passed.any():
            verdicts = _verdicts(fields.where(passed), name, test)
            passed = passed.scatter(passed.arg_true(), verdicts)
    return passed


def _verdicts(fields: Fields, name: str, test: Test) -> pl.Series:
    holds = pl.repeat(True, len(fields), eager=True)
    if test.present is not None:
        holds &= fields.is_filled(name) == test.present
    if test.one_of is not None:
        holds &= _is_among(fields, name, test.one_of)
    if test.none_of is not None:
        holds &= ~_is_among(fields, name, test.none_of)
    if test.matches is not None:
        holds &= fields.text(name).str.contains(whole_match(test.matches))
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
    found = texts.is_in([str(own) for own in wanted if type(own) in (str, int)])
    if truths := [str(own).lower() for own in wanted if type(own) is bool]:
        found |= texts.str.to_lowercase().is_in(truths)
    if numbers := [float(own) for own in wanted if type(own) in (int, float)]:
        fractions = texts.set(~texts.str.contains("[.eE]").fill_null(False), None)
        found |= fractions.cast(pl.Float64, strict=False).is_in(numbers)
        wholes = [str(int(own)) for own in wanted if type(own) is float and not own % 1]
        found |= texts.is_in(wholes)
    return found.fill_null(False)
