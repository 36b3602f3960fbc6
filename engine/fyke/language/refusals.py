"""Give a name to the Cypher at which the grammar stops, so that a refusal is no syntax error."""

import re
from collections.abc import Collection, Sequence

from lark import Token

from fyke.errors import QueryError
from fyke.language.syntax import Aspect, Place

FUNCTIONS = {aspect.value: aspect for aspect in Aspect if aspect.value.isalpha()}

_AGGREGATES = {"count", "sum", "avg", "min", "max", "collect"}
_KEYWORDS = re.compile(
    r"(OPTIONAL\s+MATCH|ORDER\s+BY|DETACH\s+DELETE|LOAD\s+CSV|STARTS\s+WITH|ENDS\s+WITH|CONTAINS"
    r"|WITH|UNWIND|CALL|YIELD|UNION|SKIP|LIMIT|CREATE|MERGE|SET|DELETE|REMOVE|FOREACH|USE|USING|XOR)\b",
    re.IGNORECASE,
)
# The grammar would take these for variables, and stop only at whatever follows.
_RESERVED = {"DISTINCT", "CASE", "EXISTS"}

# A construct is known by the text at which parsing stopped. The first that fits wins.
_IN_PATTERN = [
    (r"\w+\s*=", "a path variable"),
    (r"(all)?shortestPaths?\b", "a shortest path"),
    (r"[&!%]", "a label expression"),
    (r"\$", "a parameter as a label, a bound or a map of properties"),
    (r"\{\s*[\d,]|\+", "a quantified path, other than a range such as *1..3,"),
]
_IN_EXPRESSION = [
    (r"<?-\s*(-\s*[>(]|\[|/)", "a pattern in an expression"),
    (r"=?~", "the regular-expression operator =~"),
    (r"[-+*/%^]", "arithmetic"),
    (r"[<>=]|!=", "a chain of comparisons"),
    (r":", "a label test in an expression"),
    (r"\[", "indexing or slicing"),
    (r"\{", "a map or a subquery"),
    (r"\.", "a property of anything but a variable"),
    (r"WHERE\b|\|", "a list comprehension"),
]
_SPELLED = {
    "NAME": "a name",
    "NUMBER": "a value",
    "COMPARATOR": "a comparison",
    "$END": "the end of the query",
    **{"LPAR": "(", "RPAR": ")", "LSQB": "[", "RSQB": "]", "LBRACE": "{", "RBRACE": "}"},
    **{"COMMA": ",", "COLON": ":", "MINUS": "-", "VBAR": "|"},
    **{f"_{word}": word for word in ("MATCH", "CALL", "WHERE", "AS", "AND", "OR")},
    **{word: word for word in ("RETURN", "NULL")},
}


def check_name(source: str, seen: Sequence[Token]) -> None:
    """Refuse a name that the grammar would accept, given every token up to and with it."""
    name = seen[-1]
    if name.type != "NAME" or not _in_expression(seen) or seen[-2] in (".", ":"):
        return
    place = Place(source, name.start_pos or 0, name.end_pos or 0)
    if seen[-2].type != "_AS" and name.upper() in _RESERVED:
        raise place.refusal(name.upper())
    if re.compile(r"\s*\(").match(source, place.stop) and name.lower() not in FUNCTIONS:
        kind = "aggregate" if name.lower() in _AGGREGATES else "function"
        raise place.refusal(f"the {kind} {name}()")


def explain(source: str, at: int, seen: Sequence[Token], expected: Collection[str]) -> QueryError:
    """The error for text that cannot go on at this position, after these tokens."""
    rest, place = source[at:], Place(source, at, at)
    if keyword := _KEYWORDS.match(rest):
        return place.refusal(" ".join(keyword[1].upper().split()))
    if seen and re.match(r"MATCH\b", rest, re.IGNORECASE):
        return place.refusal("a second MATCH clause")
    if rest[:1] in ("'", '"', "`") and rest[0] not in rest[1:].replace("\\" + rest[0], ""):
        return place.error(f"this {rest[0]} is never closed")
    if rest.startswith("/*"):
        return place.error("this comment is never closed")
    if construct := _construct(rest, seen):
        return place.refusal(construct)
    found = re.match(r"\w{1,30}|\S", rest)
    wanted = [spelled for name, spelled in _SPELLED.items() if name in expected]
    wanted = [word if len(word) > 1 else repr(word) for word in wanted]
    return place.error(
        f"unexpected {repr(found[0]) if found else 'end of the query'}; "
        f"expected {' or '.join(filter(None, [', '.join(wanted[:-1]), *wanted[-1:]]))}"
    )


def _construct(rest: str, seen: Sequence[Token]) -> str | None:
    if not seen:
        return None
    in_expression = _in_expression(seen) or _in_inline_value(seen)
    if in_expression and seen[-1] == "-":  # A sign is taken before it turns out to be none.
        return "a pattern in an expression" if rest[:1] in ("-", "[") else "arithmetic"
    if in_expression and re.match(r":[^()]*\)\s*<?-|\)\s*<?-\s*[-\[]", rest):
        return "a pattern in an expression"
    if seen[-1] in ("=", "<", ">") and rest[:1] in "<>=":  # Such as `==`: a slip, not a chain.
        return None
    if not in_expression and re.match(r"WHERE\b", rest, re.IGNORECASE) and seen[-1] != ",":
        return "WHERE inside a node or an edge"
    if not in_expression and seen[-1] == "(" and rest.startswith("("):
        return "a quantified path"
    known = _IN_EXPRESSION if in_expression else _IN_PATTERN
    return next((name for start, name in known if re.match(start, rest, re.IGNORECASE)), None)


def _in_expression(seen: Sequence[Token]) -> bool:
    return any(token.type in ("_WHERE", "RETURN") for token in reversed(seen))


def _in_inline_value(seen: Sequence[Token]) -> bool:
    return next((token == "{" for token in reversed(seen) if token in ("{", "}")), False)
