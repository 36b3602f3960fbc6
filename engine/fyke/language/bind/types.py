"""The static type of a value: the kinds that it may have, beside null, when the query runs."""

from enum import Flag, auto
from typing import NamedTuple

from fyke.language.syntax import Operator, Value


class Type(Flag):
    BOOLEAN = auto()
    INTEGER = auto()
    FLOAT = auto()
    STRING = auto()
    LIST = auto()
    MAP = auto()
    NODE = auto()
    EDGE = auto()
    PATH = auto()

    def __str__(self) -> str:
        names = [str(kind.name).lower() for kind in self]
        names = ["number", *names[2:]] if names[:2] == ["integer", "float"] else names
        return " or ".join(f"{'an' if name[0] in 'ei' else 'a'} {name}" for name in names)


BOOLEAN, INTEGER, FLOAT, STRING, LIST, MAP, NODE, EDGE, PATH = Type
NUMBER, ELEMENT, ANY = INTEGER | FLOAT, NODE | EDGE, ~Type(0)
PROPERTY = BOOLEAN | NUMBER | STRING | LIST


class Signature(NamedTuple):
    takes: tuple[Type, ...]
    gives: Type
    optional: int = 0  # How many of the last arguments may be left out.


def type_of_constant(value: Value) -> Type:
    kinds = {bool: BOOLEAN, int: INTEGER, float: FLOAT, str: STRING, tuple: LIST}
    return kinds.get(type(value), ANY)


_COMPARISONS = "=", "<>", "<", "<=", ">", ">=", "STARTS WITH", "ENDS WITH", "CONTAINS", "=~"
OPERATORS = {
    **{Operator(sign): Signature((ANY, ANY), BOOLEAN) for sign in _COMPARISONS},
    **{Operator(sign): Signature((NUMBER, NUMBER), NUMBER) for sign in "*/%"},
    Operator.POWER: Signature((NUMBER, NUMBER), FLOAT),
    Operator.NEGATE: Signature((NUMBER,), NUMBER),
    Operator.AS_NUMBER: Signature((NUMBER,), NUMBER),
    Operator.IN: Signature((ANY, LIST), BOOLEAN),
    Operator.IS_NULL: Signature((ANY,), BOOLEAN),
    Operator.HAS_LABEL: Signature((ELEMENT,), BOOLEAN),
    Operator.PROPERTY: Signature((ELEMENT | MAP,), ANY),
    Operator.INDEX: Signature((LIST | ELEMENT | MAP, INTEGER | STRING), ANY),
    Operator.SLICE: Signature((LIST, INTEGER, INTEGER), LIST),
}

FUNCTIONS = {
    "id": Signature((ELEMENT,), STRING),
    "labels": Signature((NODE,), LIST),
    **dict.fromkeys(["type", "startnode", "endnode"], Signature((EDGE,), STRING)),
    "properties": Signature((ELEMENT | MAP,), MAP),
    "keys": Signature((ELEMENT | MAP,), LIST),
    **dict.fromkeys(["nodes", "relationships"], Signature((PATH,), LIST)),
    "length": Signature((PATH,), INTEGER),
    "size": Signature((LIST | STRING,), INTEGER),
    "isempty": Signature((LIST | STRING,), BOOLEAN),
    "reverse": Signature((LIST | STRING,), LIST | STRING),
    **dict.fromkeys(["head", "last"], Signature((LIST,), ANY)),
    "tail": Signature((LIST,), LIST),
    **dict.fromkeys(["any", "single", "increasing"], Signature((LIST,), BOOLEAN)),
    "range": Signature((INTEGER, INTEGER, INTEGER), LIST, optional=1),
    "abs": Signature((NUMBER,), NUMBER),
    "sign": Signature((NUMBER,), INTEGER),
    **dict.fromkeys(["ceil", "floor", "round", "sqrt"], Signature((NUMBER,), FLOAT)),
    **dict.fromkeys(["exp", "log", "log10"], Signature((NUMBER,), FLOAT)),
    **dict.fromkeys(["tolower", "toupper", "trim", "ltrim", "rtrim"], Signature((STRING,), STRING)),
    "replace": Signature((STRING, STRING, STRING), STRING),
    "split": Signature((STRING, STRING), LIST),
    "substring": Signature((STRING, INTEGER, INTEGER), STRING, optional=1),
    **dict.fromkeys(["left", "right"], Signature((STRING, INTEGER), STRING)),
    "tointeger": Signature((BOOLEAN | NUMBER | STRING,), INTEGER),
    "tofloat": Signature((NUMBER | STRING,), FLOAT),
    "tostring": Signature((BOOLEAN | NUMBER | STRING,), STRING),
    "toboolean": Signature((BOOLEAN | INTEGER | STRING,), BOOLEAN),
    "duration": Signature((STRING,), INTEGER),
}

AGGREGATES = {
    "count": Signature((ANY,), INTEGER),
    "sum": Signature((NUMBER,), NUMBER),
    "avg": Signature((NUMBER,), FLOAT),
    **dict.fromkeys(["min", "max"], Signature((ANY,), ANY)),
    "collect": Signature((ANY,), LIST),
}
