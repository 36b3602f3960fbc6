"""Operators, functions and aggregates on values. What fails gives null, at the place it fails."""

import itertools
import math
import operator
import re
from fractions import Fraction

from tests.naive.graph import Edge, Node
from tests.naive.language import values
from tests.naive.language.values import UnsettledError, checked, id_of, is_number, type_of

MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
INT, NUMBER, TEXT, LIST, SIZED = (int,), (int, float), (str,), (list,), (list, str)
ELEMENT, SCALAR = (Node, Edge), (int, float, str, bool)


def milliseconds(text):
    parts = re.findall(r"(\d+)(ms|[smhdw])", text.lower())
    return sum(int(count) * MILLISECONDS[unit] for count, unit in parts)


def _divide(left, right):
    return math.trunc(Fraction(left, right)) if type(left) is type(right) is int else left / right


def _remainder(left, right):
    whole = type(left) is type(right) is int
    return left - right * _divide(left, right) if whole else math.fmod(left, right)


def _rounding(to_integer):
    return lambda number: math.copysign(to_integer(Fraction(number)), number)


def _spelled(text):
    if re.fullmatch(r"-?\d+(\.\d+)?", text) and not re.fullmatch(r"-[0.]+", text):
        return Fraction(text)
    float(text)  # Fails, as it should, on text that is no number by any rule.
    raise UnsettledError("a number that is spelled in an unusual way")


def _to_integer(value):
    if isinstance(value, bool):
        raise UnsettledError("toInteger of a boolean")
    return math.trunc(_spelled(value) if isinstance(value, str) else value)


def _to_string(value):
    if type(value) is float and values.unsigned(value) and not 1e-3 <= abs(value) < 1e7:
        raise UnsettledError("the text of an extreme float")
    return str(value) if isinstance(value, str) else repr(value).lower()


def _to_boolean(value):
    if type(value) is int or (isinstance(value, str) and value.strip() != value):
        raise UnsettledError("toBoolean of an integer, or of padded text")
    return {"true": True, "false": False}.get(str(value).lower())


def _sought(text):
    if not text:
        raise UnsettledError("replacing, or splitting at, empty text")
    return text


def _substring(text, start, length=2**63):
    return text[start : start + length] if min(start, length) >= 0 else None


def _range(first, last, step=1):
    return list(range(first, last + (1 if step > 0 else -1), step))


def _increasing(items):
    return values.all_true(values.compare("<", *pair) for pair in itertools.pairwise(items))


def _properties(of):
    return of if isinstance(of, dict) else of.props


# Each with the types that its arguments may have.
FUNCTIONS = {
    "+": (operator.add, NUMBER, NUMBER),
    "-": (operator.sub, NUMBER, NUMBER),
    "*": (operator.mul, NUMBER, NUMBER),
    "/": (_divide, NUMBER, NUMBER),
    "%": (_remainder, NUMBER, NUMBER),
    "^": (math.pow, NUMBER, NUMBER),
    "negative": (operator.neg, NUMBER),
    "STARTS WITH": (str.startswith, TEXT, TEXT),
    "ENDS WITH": (str.endswith, TEXT, TEXT),
    "CONTAINS": (operator.contains, TEXT, TEXT),
    "=~": (lambda text, regex: bool(re.fullmatch(regex, text, re.ASCII)), TEXT, TEXT),
    "id": (lambda element: id_of(element.id), ELEMENT),
    "labels": (lambda node: sorted(node.labels), (Node,)),
    "type": (lambda edge: edge.type, (Edge,)),
    "properties": (_properties, (*ELEMENT, dict)),
    "keys": (lambda of: sorted(_properties(of)), (*ELEMENT, dict)),
    "startNode": (lambda edge: id_of(edge.src), (Edge,)),
    "endNode": (lambda edge: id_of(edge.dst), (Edge,)),
    "nodes": (lambda path: path[::2], LIST),
    "relationships": (lambda path: path[1::2], LIST),
    "length": (lambda path: len(path) // 2, LIST),
    "size": (len, SIZED),
    "isEmpty": (operator.not_, SIZED),
    "reverse": (lambda items: items[::-1], SIZED),
    "head": (lambda items: items[0], LIST),
    "last": (lambda items: items[-1], LIST),
    "tail": (lambda items: items[1:], LIST),
    "range": (_range, INT, INT, INT),
    "increasing": (_increasing, LIST),
    "abs": (abs, NUMBER),
    "sign": (lambda number: (number > 0) - (number < 0), NUMBER),
    "ceil": (_rounding(math.ceil), NUMBER),
    "floor": (_rounding(math.floor), NUMBER),
    "round": (_rounding(lambda exact: math.floor(exact + Fraction(1, 2))), NUMBER),
    "sqrt": (math.sqrt, NUMBER),
    "exp": (math.exp, NUMBER),
    "log": (math.log, NUMBER),
    "log10": (math.log10, NUMBER),
    "toLower": (str.lower, TEXT),
    "toUpper": (str.upper, TEXT),
    "trim": (str.strip, TEXT),
    "lTrim": (str.lstrip, TEXT),
    "rTrim": (str.rstrip, TEXT),
    "replace": (lambda text, old, new: text.replace(_sought(old), new), TEXT, TEXT, TEXT),
    "split": (lambda text, at: text.split(_sought(at)), TEXT, TEXT),
    "substring": (_substring, TEXT, INT, INT),
    "left": (lambda text, length: _substring(text, 0, length), TEXT, INT),
    "right": (lambda text, length: _substring(text, max(0, len(text) - length), length), TEXT, INT),
    "toInteger": (_to_integer, SCALAR),
    "toFloat": (lambda of: float(_spelled(of) if isinstance(of, str) else of), (*NUMBER, str)),
    "toString": (_to_string, SCALAR),
    "toBoolean": (_to_boolean, (int, str, bool)),
    "duration": (milliseconds, TEXT),
    "slice": (lambda items, start, stop: items[start:stop], LIST, INT, INT),
}


def _lookup(of, at):
    if type(of) is list and type(at) is int:
        return of[at] if -len(of) <= at < len(of) else None
    if type_of(at) is not str or type(of) not in (*ELEMENT, dict):
        return None
    own = getattr(of, at, None) if at in ("id", "ts") else None
    found = _properties(of).get(at, own)
    return id_of(own) if at == "id" and found == own else found


def apply(name, *arguments):
    match name, *arguments:
        case "coalesce", *_:
            return next((value for value in arguments if value is not None), None)
        case "IS NULL" | "IS NOT NULL", value:
            return (value is None) == (name == "IS NULL")
        case "NOT", truth:
            return values.negated(truth)
        case "AND", _, _:
            return values.all_true(arguments)
        case "OR", _, _:
            return values.any_true(arguments)
        case "XOR", left, right:
            return left != right if type(left) is type(right) is bool else None
        case "IN", value, items:
            is_list = isinstance(items, list)
            return values.any_true(values.equal(value, item) for item in items) if is_list else None
        case "index", of, at:
            return _lookup(of, at)
        case "+", left, right if {*map(values.kind_of, arguments)} in ({str}, {str, float}):
            return _to_string(left) + _to_string(right)
        case "+", left, right if list in (type(left), type(right)) and None not in arguments:
            return [item for each in arguments for item in (each if type(each) is list else [each])]
    function, *kinds = FUNCTIONS[name]
    if any(type_of(value) not in kind for value, kind in zip(arguments, kinds, strict=False)):
        return None
    try:
        result = function(*arguments)
    except (ArithmeticError, IndexError, ValueError):
        return None
    return checked(result) if is_number(result) else result


def aggregate(function, found):
    """The aggregate of values, of which none is null."""
    if function == "count":
        return len(found)
    if function in ("collect", "min", "max"):
        found = values.in_order(found)
        return found if function == "collect" else _lookup(found, 0 if function == "min" else -1)
    if not all(map(is_number, found)):
        raise UnsettledError("whether a sum skips a value that is no number, or fails")
    is_whole = function == "sum" and all(type(number) is int for number in found)
    if is_whole and checked(sum(found)) is not None:
        return sum(found)
    try:
        return float(sum(map(Fraction, found))) / (1 if function == "sum" else len(found))
    except ArithmeticError:
        return None
