"""Expressions as nested tuples, with Cypher's logic: `(operator, operand, ...)`."""

import json
import operator

from tests.naive.graph import Edge

ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def text_of(expression):
    match expression:
        case ("constant", value):
            return json.dumps(value)
        case ("variable", name):
            return name
        case ("property", name, key):
            return f"{name}.{key}"
        case ("call", function, name):
            return f"{function}({name})"
        case ("NOT", inner):
            return f"(NOT {text_of(inner)})"
        case ("IS NULL" | "IS NOT NULL" as test, inner):
            return f"({text_of(inner)} {test})"
        case (sign, left, right):
            return f"({text_of(left)} {sign} {text_of(right)})"


def value_of(expression, match):
    match expression:
        case ("constant", value):
            return value
        case ("variable", name) if isinstance(edge := match[name], Edge):
            return {"src": edge.src, "type": edge.type, "dst": edge.dst, "id": edge.id}
        case ("variable", name) | ("call", "id", name):
            return match[name].id
        case ("property", name, key):
            own = getattr(match[name], key, None) if key in ("id", "ts") else None
            return match[name].props.get(key, own)
        case ("call", "labels", name):
            return sorted(match[name].labels)
        case ("call", "type", name):
            return match[name].type
        case ("call", "properties", name):
            return match[name].props
    sign, *operands = expression
    return _apply(sign, *(value_of(operand, match) for operand in operands))


def _apply(sign, left, right=None):
    if sign in ("IS NULL", "IS NOT NULL"):
        return (left is None) == (sign == "IS NULL")
    if sign == "NOT":
        return not left if isinstance(left, bool) else None
    if sign in ("AND", "OR"):
        return _fold([left, right], decisive=sign == "OR")
    if sign == "=":
        return _equal(left, right)
    if sign == "<>":
        return _apply("NOT", _equal(left, right))
    if sign == "IN":
        is_list = isinstance(right, list)
        return _fold([_equal(left, item) for item in right], decisive=True) if is_list else None
    return _compare(ORDERINGS[sign], left, right)


def _fold(truths, decisive):
    if any(truth is decisive for truth in truths):
        return decisive
    return not decisive if all(isinstance(truth, bool) for truth in truths) else None


def _kind(value):
    return float if type(value) is int else type(value)


def _equal(left, right):
    if left is None or right is None:
        return None
    if isinstance(left, list) and isinstance(right, list) and len(left) == len(right):
        return _fold(list(map(_equal, left, right)), decisive=False)
    return _kind(left) is _kind(right) and left == right


def _compare(test, left, right):
    if left is None or _kind(left) is not _kind(right):
        return None
    if not isinstance(left, list):
        return test(left, right)
    for one, other in zip(left, right, strict=False):
        if not _equal(one, other):
            return _compare(test, one, other)
    return test(len(left), len(right))
