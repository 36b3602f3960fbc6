"""Clauses and patterns as plain records. An expression is a nested tuple, one of:

("constant", value)             ("parameter", name)         ("variable", name)
("list", item, ...)             ("map", {key: value})       ("call", function, argument, ...)
("property", of, key)           ("index", of, at)           ("slice", of, start, stop)
("has", of, labels)             (sign, operand)             (sign, left, right)
("compare", signs, operands)    ("case", subject, [(when, then), ...], otherwise)
("each", name, items, where, value)                 ("all", name, items, where), and the like
("reduce", total, start, name, items, value)        ("aggregate", function, distinct, argument)
("EXISTS" or "COUNT", clauses, bare)                ("pattern", path)
("matches", path, where, value)

A part that is left out is None. A bare subquery is one MATCH, written without that word.
"""

from dataclasses import dataclass, field


@dataclass
class NodePattern:
    name: str | None = None
    labels: list = field(default_factory=list)  # Lists of labels: it needs one of each list.
    props: dict = field(default_factory=dict)


@dataclass
class Hop:
    name: str | None = None
    types: list = field(default_factory=list)
    direction: str = "right"  # Or "left", or "either".
    lengths: tuple | None = None  # The least and most edges, if it is of variable length.
    props: dict = field(default_factory=dict)


@dataclass
class Walk:
    path: tuple  # As in tests.naive.simulation.


@dataclass
class PathPattern:
    parts: list  # Nodes, with a hop or a walk between each two.
    name: str | None = None


@dataclass
class Match:
    paths: list
    where: tuple | None = None
    optional: bool = False


@dataclass
class Projection:
    keyword: str  # WITH or RETURN.
    columns: dict  # From a name to an expression.
    distinct: bool = False
    where: tuple | None = None
    star: bool = False


@dataclass
class Unwind:
    items: tuple
    name: str


@dataclass
class Call:
    procedure: object  # From tests.naive.reachability.
    yields: dict  # From a variable to the procedure's column.
    where: tuple | None = None


def aggregates_in(tree):
    """An expression's, left to right. Those of a subquery are inside records, and its own."""
    if isinstance(tree, dict):
        tree = list(tree.values())
    if not isinstance(tree, tuple | list):
        return []
    if tree[:1] == ("aggregate",):
        return [tree]
    return [found for part in tree for found in aggregates_in(part)]
