"""Keep an example of a failed evaluation, and put it into words.

Invariant: an example holds its values as text, so it outlasts the row that failed.
Cost: constant for each failure.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import msgspec

from fyke.definition import Definition
from fyke.events.msgpack import LIST, MAP
from fyke.expressions import hosted
from fyke.expressions import instructions as codes
from fyke.expressions import values as causes
from fyke.expressions.instructions import Example, Program, TextRange
from fyke.expressions.json_text import COMMA, word, write_value, write_word
from fyke.expressions.values import is_text, make_text, text_of
from fyke.language.syntax import Place
from fyke.native import kernel, noinline
from fyke.store.model import Store

_MOST_SHOWN = 60  # Bytes of a text.
_EMPTY_LIST, _EMPTY_MAP = word("[]"), word("{}")

_OVERFLOWING = {codes.NEGATE, codes.ABS, codes.ADD, codes.SUBTRACT, codes.MULTIPLY, codes.DIVIDE}
_ON_NUMBERS = {*range(codes.NEGATE, codes.LOG10 + 1), *range(codes.ADD, codes.POWER + 1)}
_ON_TRUTHS = {codes.NOT, codes.XOR, codes.JUMP_UNLESS, codes.NEXT_TRUTH, codes.LAST_TRUTH}

# For each cause: what the expression did, and what the user can do about it.
_WORDS = {
    causes.WRONG_KIND: (
        "meets a value of the wrong kind",
        "correct the events, or load the column with --cast",
    ),
    causes.TEXT_AND_NUMBER: (
        "compares text with a number",
        "send plain numbers without quotes, or load the column with --cast",
    ),
    causes.ZERO_DIVISOR: ("divides by zero", "add a condition that the divisor is not 0"),
    causes.NO_NUMBER: (
        "gives no 64-bit integer or finite float",
        "rule out such values with a condition",
    ),
    causes.PAST_LIMIT: (
        "passes a limit on the size of a value or on the work of one evaluation",
        "narrow the query, or count the items in place of listing them",
    ),
    causes.BAD_ARGUMENT: (
        "gets an argument that it cannot take",
        "rule out such values with a condition, or correct the events",
    ),
}


@kernel
def _show(program: Program, store: Store, at: int) -> None:
    values, text = program.values, program.draft.operands
    if is_text(values.cells[at]):
        data, start, length = text_of(values, store, values.cells[at])
        at = make_text(values, data, start, min(length, _MOST_SHOWN))
    if values.cells[at].kind == LIST or values.cells[at].kind == MAP:
        write_word(text, _EMPTY_LIST if values.cells[at].kind == LIST else _EMPTY_MAP)
    else:
        write_value(text, values, store, at)


@noinline
def note_failure(program: Program, store: Store, instruction: int, before: int, last: int) -> None:
    """Record that an instruction failed, with these two values on top of the stack."""
    values, draft = program.values, program.draft
    if draft.failures == 0:
        draft.failures, draft.cause, draft.site = values.failures, values.cause, instruction
        draft.operands.clear()
        _show(program, store, before)
        draft.operands.push(COMMA)
        _show(program, store, last)
    values.cause = 0


@noinline
def keep_example(program: Program, store: Store, stamp: int) -> None:
    """Keep the first failure of a finished evaluation as the program's example."""
    draft, example = program.draft, program.example
    example.failures, example.cause, example.site = draft.failures, draft.cause, draft.site
    example.seq = program.seq
    if program.seq == 0:
        example.seq = store.log[stamp].seq if 0 <= stamp < len(store.log) else store.seq
    example.operands.clear()
    example.operands.extend(draft.operands, 0, len(draft.operands))


@dataclass(frozen=True)
class Failure:
    """An evaluation that failed in step `seq`. Its text shows the value of no parameter."""

    seq: int
    cause: int
    expression: Place
    operands: tuple[tuple[Place, Any], ...] = ()
    params: Mapping[str, Any] = field(default_factory=dict, repr=False)
    conversion: str | None = None  # A function that would have made these operands valid.

    @property
    def advice(self) -> str:
        advice = _WORDS[self.cause][1]
        return f"{advice}, or convert it with {self.conversion}()" if self.conversion else advice

    def __str__(self) -> str:
        hidden = {*_scalars(self.params)}
        shown = [
            f"{place.brief} is {_spelled(value)}"
            for place, value in self.operands
            if place.text and (isinstance(value, list | dict) or value not in hidden)
        ]
        where = f", where {' and '.join(shown)}" if shown else ""
        return f"{self.expression.brief or 'an expression'} {_WORDS[self.cause][0]}{where}"

    def in_terms_of(self, definition: Definition, places: Mapping[Place, Place]) -> Self:
        """The same failure for another query. `places` maps this query's text to the other's."""
        nowhere = Place(definition.query, 0, 0)
        operands = tuple((places.get(place, nowhere), value) for place, value in self.operands)
        expression = places.get(self.expression, nowhere)
        return replace(self, expression=expression, operands=operands, params=definition.params)


def _scalars(params: Mapping[str, Any]) -> Iterator[object]:
    """Each scalar of the parameters, as an example would hold it."""
    pending = [*params.values()]
    while pending:
        value = pending.pop()
        if isinstance(value, list | dict):
            pending += value.values() if isinstance(value, dict) else value
        elif isinstance(value, str):
            yield value.encode(errors="ignore")[:_MOST_SHOWN].decode(errors="ignore")
        else:
            yield value


def _spelled(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an edge" if value else "a map"
    return repr(value).lower() if isinstance(value, bool) else repr(value)


def _operands(example: Example) -> list[Any]:
    text = example.operands.to_bytes().decode(errors="ignore")  # A character may have been cut.
    return msgspec.json.decode(f"[{text}]", type=list)


def _spells_float(value: object) -> bool:
    if not isinstance(value, str) or len(value.encode()) >= _MOST_SHOWN:  # It may have been cut.
        return False
    number = hosted.FUNCTIONS["tofloat"](value)
    return isinstance(number, float) and math.isfinite(number)


def _conversion(cause: int, code: int, stack: list[Any]) -> str | None:
    """The conversion function that would have prevented a failure on these top stack values."""
    operands = stack if code >= codes.XOR else stack[1:]
    others = [value for value in operands if type(value) not in (int, float)]
    if cause == causes.NO_NUMBER:
        is_overflow = code in _OVERFLOWING and all(type(value) is int for value in operands)
        return "toFloat" if is_overflow else None
    if cause == causes.TEXT_AND_NUMBER or (cause == causes.WRONG_KIND and code in _ON_NUMBERS):
        return "toFloat" if others and all(map(_spells_float, others)) else None
    if cause == causes.WRONG_KIND and code in (codes.SIZE, codes.REVERSE):
        return None if others else "toString"
    if cause == causes.WRONG_KIND and code in _ON_TRUTHS:
        texts = {str(value).lower() for value in operands if not isinstance(value, int)}
        return "toBoolean" if texts <= {"true", "false"} else None
    return None


def last_failure(program: Program, definition: Definition) -> Failure | None:
    """The latest failure of a program that was compiled from this definition."""

    def place(written: TextRange) -> Place:
        return Place(definition.query, written.start, written.stop)

    example = program.example
    if example.failures == 0:
        return None
    at = int(program.sites.array()["instruction"].searchsorted(example.site, "right")) - 1
    if at < 0:
        return Failure(example.seq, example.cause, place(TextRange()))
    site, stack = program.sites[at], _operands(example)
    operands = zip(map(place, (site.before, site.last)), stack, strict=True)
    known = tuple((where, value) for where, value in operands if value is not None)
    conversion = _conversion(example.cause, program.instructions[site.instruction].code, stack)
    whole = place(site.whole)
    return Failure(example.seq, example.cause, whole, known, definition.params, conversion)


def latest(*failures: Failure | None) -> Failure | None:
    return max(filter(None, failures), key=lambda failure: failure.seq, default=None)
