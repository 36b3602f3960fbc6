"""Expressions as nested tuples, with Cypher's logic: `(operator, operand, ...)`."""

import json

from tests.naive.graph import Edge
from tests.naive.language.functions import apply
from tests.naive.language.values import ORDERINGS, compare, id_of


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
            return id_of(match[name].id)
        case ("property", name, key):
            return apply("index", match[name], key)
        case ("call", "labels", name):
            return sorted(match[name].labels)
        case ("call", "type", name):
            return match[name].type
        case ("call", "properties", name):
            return match[name].props
    sign, *operands = expression
    found = [value_of(operand, match) for operand in operands]
    return compare(sign, *found) if sign in ("=", "<>", *ORDERINGS) else apply(sign, *found)
