"""The values of literals and parameters."""

import math
import re
from typing import Any

from fyke.language.syntax import Place, Scalar, Value

_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|.)", re.DOTALL)
_ESCAPED = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "\\": "\\", "'": "'", '"': '"'}
_MOST_DIGITS = 20  # More than any 64-bit integer has, and far fewer than `int` refuses to read.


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
    return _checked(joined, place)


def read_number(digits: str, *, negative: bool, place: Place) -> Scalar:
    if not digits.isdigit():
        return _checked(-float(digits) if negative else float(digits), place)
    if len(digits) > 1 and digits.startswith("0"):
        raise place.error(f"{digits:.30} starts with a zero; put it in quotes if it is an id")
    size = int(digits[: _MOST_DIGITS + 1])
    return _checked(-size if negative else size, place)


def read_parameter(value: Any, place: Place) -> Value:
    if isinstance(value, list):
        return tuple(_checked(item, place) for item in value)
    return _checked(value, place)


def _checked(value: Any, place: Place) -> Scalar:
    if isinstance(value, list | dict):
        raise place.refusal(f"a map or a list of lists, as in {place.text},")
    if isinstance(value, int) and not -(1 << 63) <= value < 1 << 63:
        raise place.error(f"{place.text:.30} does not fit in a 64-bit integer")
    if isinstance(value, float) and not math.isfinite(value):
        raise place.error(f"{place.text:.30} does not fit in a float")
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise place.error("the text is not valid Unicode")
    scalar: Scalar = value
    return scalar
