"""Recognise unsupported Cypher where the grammar stops, and name it instead of a syntax error."""

import re
from collections.abc import Collection, Sequence

from lark import Token

from fyke.errors import QueryError
from fyke.language.procedures import PROCEDURES
from fyke.language.syntax import Place

_WRITES = "a query only reads; change the graph with events"
_NO_ORDER = "a standing result has no order; filter with WHERE, or take min() or max()"
_KEYWORDS = {
    r"CREATE|MERGE|SET|DELETE|DETACH\s+DELETE|REMOVE|FOREACH|LOAD\s+CSV": _WRITES,
    r"ORDER\s+BY|SKIP|LIMIT": _NO_ORDER,
    r"USE|USING": "",
}
_RANGE = "write a range such as -[:T*1..3]->"
_WITNESS = "ask for a path with -/ :T+ /->, and then for its witness"
_PROCEDURES = f"use {' or '.join(PROCEDURES)}"

# Each entry has patterns for the two tokens before the stop and for the text after it, and then the
# construct's name and advice. The first entry that fits wins.
_CONSTRUCTS = [
    (r"shortestPaths?", r"\(", "a shortest path", _WITNESS),
    (r"= ?", r"(all)?shortestPaths?\b", "a shortest path", _WITNESS),
    (r"CALL", r"\{", "CALL { ... }", "use WITH, EXISTS { ... } or COUNT { ... }"),
    (r"COLLECT", r"\{", "COLLECT { ... }", "write [(a)-->(b) | b]"),
    (r"", r"NOT\s+IN\b", "NOT IN", "write NOT x IN [...]"),
    (r"=", r"=", "==", "write ="),
    (r": \w+", r"\|", "a choice of labels in a condition", "write a:A OR a:B"),
    (r"", r"[&!]|%", "a label expression", "write :A:B, :A|B, or WHERE NOT a:A"),
    (r"", r"\$", "a parameter as a label, a bound or a map of properties", "write {key: $value}"),
    (r"[->)]", r"\{\s*[\d,]|\+", "a quantified path", _RANGE),
    (r"(MATCH|[,=)]) \(", r"\(", "a quantified path", _RANGE),
    (r"\w", r"\{\s*[.\w]", "a map projection", "write {key: a.key}"),
    (r"\w", r"\.\w+(\.\w+)*\s*\(", "a procedure with a dot in its name", _PROCEDURES),
    (r"", r"WHERE\b", "WHERE inside a node or an edge", "put it after the pattern"),
    (r"", r"UNION\b", "UNION inside a subquery", "join two subqueries with OR"),
]
_SPELLED = {
    "NAME": "a name",
    "NUMBER": "a value",
    "COMPARATOR": "an operator",
    "$END": "the end of the query",
    **{"LPAR": "(", "RPAR": ")", "RSQB": "]", "RBRACE": "}", "COMMA": ",", "EQUAL": "="},
    **{f"_{word}": word for word in ("WHERE", "AS", "WHEN", "THEN")},
    **{word: word for word in ("MATCH", "CALL", "WITH", "RETURN", "NULL", "END")},
}
# These are named only where nothing above is expected.
_SIGNS = {"COLON": ":", "MINUS": "-", "LSQB": "[", "LBRACE": "{", "SLASH": "/"}


def explain(source: str, at: int, seen: Sequence[Token], expected: Collection[str]) -> QueryError:
    """The error for text that cannot go on at this position, after these tokens."""
    rest, place = source[at:], Place(source, at, at)
    for words, advice in _KEYWORDS.items():
        if keyword := re.match(rf"({words})\b", rest, re.IGNORECASE):
            return place.refusal(" ".join(keyword[1].upper().split()), advice)
    if rest[:1] in ("'", '"', "`") and rest[0] not in rest[1:].replace("\\" + rest[0], ""):
        return place.error(f"this {rest[0]} is never closed")
    comment = source.find("/*", max(0, at - 1), at + 2)
    if comment >= 0 and "*/" not in source[comment + 2 :]:
        return Place(source, comment, comment).error("this comment is never closed")
    before, is_open = " ".join(seen[-2:]), _has_open_bracket(seen)
    for tail, start, construct, advice in _CONSTRUCTS if seen else ():
        fits = re.search(f"(?:{tail})$", before, re.IGNORECASE) and re.match(
            start, rest, re.IGNORECASE
        )
        if fits and (is_open or "inside" not in construct):
            return place.refusal(construct, advice)
    found = re.match(r"\w{1,30}|\S", rest)
    names = _SPELLED if any(name in expected for name in _SPELLED) else _SIGNS
    wanted = [spelled for name, spelled in names.items() if name in expected]
    wanted = [word if len(word) > 1 else repr(word) for word in wanted]
    return place.error(
        f"unexpected {repr(found[0]) if found else 'end of the query'}; "
        f"expected {' or '.join(filter(None, [', '.join(wanted[:-1]), *wanted[-1:]]))}"
    )


def _has_open_bracket(seen: Sequence[Token]) -> bool:
    return sum((token in ("(", "[", "{")) - (token in (")", "]", "}")) for token in seen) > 0
