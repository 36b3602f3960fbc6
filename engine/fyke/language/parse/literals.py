"""Read the values of literals and parameters, and the text of durations and regular expressions."""

import functools
import math
import re
from fractions import Fraction
from typing import Any

from fyke import limits, spans
from fyke.language.effort import spend
from fyke.language.syntax import Constant, Expression, Operator, Place, Scalar, operation

_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|.)", re.DOTALL)
_ESCAPED = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "\\": "\\", "'": "'", '"': '"'}
_MOST_DIGITS = 20  # More than any 64-bit integer has, and far fewer than `int` refuses to read.

_PART = r"(?:([0-9]{{1,18}}(?:[.,][0-9]{{1,9}})?){})?"
_ISO = re.compile(
    "(-?)P(?=.)"
    + "".join(map(_PART.format, "WD"))
    + "(?:T(?=.)"
    + "".join(map(_PART.format, "HMS"))
    + ")?"
)
_MILLISECONDS = 604_800_000, 86_400_000, 3_600_000, 60_000, 1000


def unquote_name(text: str) -> str:
    return text[1:-1].replace("``", "`") if text.startswith("`") else text


def read_string(place: Place) -> Scalar:
    def unescape(escape: re.Match[str]) -> str:
        if len(escape[1]) > 1 and (code := int(escape[1][1:], 16)) <= 0x10FFFF:
            return chr(code)
        if escape[1] not in _ESCAPED:
            raise place.error(f"the string has an unknown escape, {escape[0]}; a backslash is \\\\")
        return _ESCAPED[escape[1]]

    text = _ESCAPE.sub(unescape, place.text[1:-1])
    # Two escapes may be the halves of one character.
    joined = text.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")
    return checked(joined, place)


def read_number(digits: str, place: Place, *, negative: bool) -> Scalar:
    if not digits.isdigit():
        return checked(-float(digits) if negative else float(digits), place)
    if len(digits) > 1 and digits.startswith("0"):
        raise place.error(f"{digits:.30} starts with a zero; put it in quotes if it is an id")
    size = int(digits[: _MOST_DIGITS + 1])
    return checked(-size if negative else size, place)


def expression_of(value: Any, place: Place, depth: int = 0) -> Expression:
    """A JSON value as an expression. A flat list is one constant, however long."""
    if depth >= limits.MAX_EXPRESSION_DEPTH:
        raise place.error(
            f"{place.text:.30} is more than {limits.MAX_EXPRESSION_DEPTH} levels deep"
        )
    if isinstance(value, dict):
        pairs = [part for key in sorted(value) for part in (key, value[key])]
        return operation(
            place, Operator.MAP, *(expression_of(part, place, depth + 1) for part in pairs)
        )
    if not isinstance(value, list):
        return Constant(place, checked(value, place))
    spend(len(value))
    if any(isinstance(item, list | dict) for item in value):
        return operation(
            place, Operator.LIST, *(expression_of(item, place, depth + 1) for item in value)
        )
    return Constant(place, tuple(checked(item, place) for item in value))


def checked(value: Any, place: Place) -> Scalar:
    if isinstance(value, int) and not -(1 << 63) <= value < 1 << 63:
        raise place.error(f"{place.text:.30} does not fit in a 64-bit integer")
    if isinstance(value, float) and not math.isfinite(value):
        raise place.error(f"{place.text:.30} does not fit in a float")
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise place.error("the text is not valid Unicode")
    scalar: Scalar = value
    return scalar


def duration(text: str) -> int:
    """The milliseconds of ISO 8601 text such as `PT20S`, or of `20s`. Raises `ValueError`."""
    if not str.upper(text).startswith(("P", "-P")):
        return spans.milliseconds(text)
    if (found := _ISO.fullmatch(text.upper())) is None:
        raise ValueError(f"{text!r:.40} is no duration; write it like PT20S, PT1H30M or P7D")
    sign, *counts = found.groups("0")
    sizes = zip(counts, _MILLISECONDS, strict=True)
    total = sum(Fraction(count.replace(",", ".")) * size for count, size in sizes)
    return int(-total if sign == "-" else total)


@functools.lru_cache(maxsize=256)
def regex(pattern: str) -> Any:
    """Compile a regular expression for text in UTF-8. Raises `ValueError`."""
    import re2  # Few queries need it.

    options = re2.Options()
    options.log_errors, options.never_capture = False, True
    try:
        return re2.compile(pattern.encode(), options)
    except re2.error as error:
        cause = error.args[0]
        raise ValueError(
            cause.decode(errors="replace") if isinstance(cause, bytes) else cause
        ) from None
