"""How values compare, sort, group and show in a row. Nodes and edges are the graph's own."""

import functools
import math
import operator
import re
from datetime import UTC, datetime

from tests.naive.graph import Edge, Node

ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
KINDS_IN_ORDER = [dict, Node, Edge, list, str, bool, float, type(None)]


class UnsettledError(Exception):
    """The language does not say what this value is, so no test may depend on it."""


class Id(str):
    """Text that was read as the id of a node or an edge."""


def id_of(text):
    return None if text is None else Id(text)


def type_of(value):
    return str if type(value) is Id else type(value)


def kind_of(value):
    return float if type(value) is int else type_of(value)


def _is_numeral(value):
    return isinstance(value, str) and re.fullmatch("0|-?[1-9][0-9]*", value) is not None


def as_times(value):
    if isinstance(value, list):
        return [*map(as_times, value)]
    if not (isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value)):
        return value
    moment = datetime.fromisoformat(value)
    return round(1000 * moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def is_number(value):
    return kind_of(value) is float


def checked(number):
    fits = -(2**63) <= number < 2**63 if type(number) is int else math.isfinite(number)
    return number if fits else None


def unsigned(value):
    if type(value) is float and value == 0 and math.copysign(1, value) < 0:
        raise UnsettledError("the sign of zero")
    return value


def negated(truth):
    return not truth if isinstance(truth, bool) else None


def any_true(truths):
    truths = list(truths)
    if any(truth is True for truth in truths):
        return True
    return False if all(truth is False for truth in truths) else None


def all_true(truths):
    return negated(any_true(map(negated, truths)))


def _comparable(value):
    return Id(value.id) if isinstance(value, Node) else value


def _beside(value, other):
    return int(value) if type(value) is Id and is_number(other) and _is_numeral(value) else value


def equal(left, right):
    left, right = _comparable(left), _comparable(right)
    left, right = _beside(left, right), _beside(right, left)
    if left is None or right is None:
        return None
    if kind_of(left) is not kind_of(right):
        return False
    if isinstance(left, list):
        return len(left) == len(right) and all_true(map(equal, left, right))
    if isinstance(left, dict):
        return left.keys() == right.keys() and all_true(equal(left[k], right[k]) for k in left)
    return left is right if isinstance(left, Edge) else left == right


def compare(sign, left, right):
    if sign not in ORDERINGS:
        return equal(left, right) if sign == "=" else negated(equal(left, right))
    if isinstance(left, Node) and isinstance(right, Node):
        left, right = left.id, right.id
    left, right = _beside(left, right), _beside(right, left)
    if kind_of(left) is not kind_of(right) or kind_of(left) not in (list, str, bool, float):
        return None
    if not isinstance(left, list):
        return ORDERINGS[sign](left, right)
    for one, other in zip(left, right, strict=False):
        if not equal(one, other):
            return compare(sign, one, other)
    return ORDERINGS[sign](len(left), len(right))


def _sign(left, right):
    return (left > right) - (left < right)


def _pairs(mapping):
    return [part for key in sorted(mapping) for part in (key, mapping[key])]


def _is_odd(scalar):
    """Whether an integer or an id would stand for it, if one were equal to it."""
    return type(scalar) is float or (type(scalar) is str and _is_numeral(scalar))


def _order(left, right, integers_first):
    if kind_of(left) is not kind_of(right):
        return _sign(*(KINDS_IN_ORDER.index(kind_of(value)) for value in (left, right)))
    match left:
        case None:
            return 0
        case dict():
            return _order(_pairs(left), _pairs(right), integers_first)
        case Node():
            return _sign(left.id, right.id)
        case Edge():
            parts = ([e.src, e.type, e.dst, e.id, e.ts, e.props] for e in (left, right))
            return _order(*parts, integers_first=False)
        case list():
            signs = (_order(*pair, integers_first) for pair in zip(left, right, strict=False))
            return next(filter(None, signs), _sign(len(left), len(right)))
    tie = integers_first and _sign(_is_odd(left), _is_odd(right))
    return _sign(unsigned(left), unsigned(right)) or tie


def _settled_order(left, right):
    strict = _order(left, right, integers_first=True)
    if _order(left, right, integers_first=False) not in (0, strict):
        raise UnsettledError("the order of [1, 3] and [1.0, 2]")
    return strict


def in_order(values):
    return sorted(values, key=functools.cmp_to_key(_settled_order))


def identity(value):
    """What two values share if they are one for grouping. Python too takes 1.0 for 1."""
    match value:
        case list():
            return list, *map(identity, value)
        case dict():
            return dict, *((key, identity(value[key])) for key in sorted(value))
        case Node() | Edge():
            return type(value), id(value)
    return kind_of(value), value


def _oddities(value):
    """For each scalar in a value, whether it is odd."""
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list):
        return [flag for item in value for flag in _oddities(item)]
    return [_is_odd(unsigned(value))]


def representative(values):
    """Of values that are one for grouping, that with an integer or an id wherever any has."""
    if len(values) == 1:
        return values[0]
    flags = [_oddities(value) for value in values]
    wanted = [all(column) for column in zip(*flags, strict=True)]
    if wanted not in flags:
        raise UnsettledError("what stands for [1, 2.0] and [1.0, 2]")
    return values[flags.index(wanted)]


def distinct(values):
    groups = {}
    for value in values:
        groups.setdefault(identity(value), []).append(value)
    return [representative(group) for group in groups.values()]


def shown(value):
    match value:
        case Node():
            return value.id
        case Edge():
            return {"src": value.src, "type": value.type, "dst": value.dst, "id": value.id}
        case list():
            return [shown(item) for item in value]
        case dict():
            return {key: shown(item) for key, item in value.items()}
    return unsigned(value)
