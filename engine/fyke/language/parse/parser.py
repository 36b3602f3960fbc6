"""Parse a query's text into a syntax tree, with its parameters filled in."""

import contextlib
import functools
import hashlib
import re
import sys
import uuid
from collections.abc import Mapping
from importlib import resources
from typing import Any

import lark
import msgspec
from lark import Token, UnexpectedCharacters, UnexpectedToken
from lark.exceptions import VisitError
from lark.grammar import Rule
from lark.lexer import TerminalDef

from fyke import limits
from fyke.errors import QueryError
from fyke.language.clauses import Query
from fyke.language.parse import literals, refusals
from fyke.language.parse.clause_builder import ClauseBuilder
from fyke.language.syntax import Place
from fyke.native.cache import folder

_WORD_CHARACTER = re.compile(r"\w")
_NESTING = {"[": 1, "{": 1, "]": -1, "}": -1}


def parse(source: str, params: Mapping[str, Any]) -> Query:
    if len(source) > limits.MAX_QUERY_CHARACTERS:
        raise QueryError(
            f"the query has more than {limits.MAX_QUERY_CHARACTERS:,} characters; "
            "pass long lists as parameters"
        )
    literals.checked(source, Place(source, 0, 0))
    parser = grammar().parse_interactive(source)
    seen: list[Token] = []
    depth = 0
    try:
        for token in parser.lexer_thread.lex(parser.parser_state):
            if token.isalpha() and _WORD_CHARACTER.match(source, token.end_pos):
                # Where it expects no name, the lexer would read ORDER as OR and then DER.
                raise UnexpectedToken(token, set())
            parser.feed_token(token)
            seen.append(token)
            depth += _NESTING.get(token, 0)
            if depth > limits.MAX_EXPRESSION_DEPTH:
                place = Place(source, token.start_pos, token.end_pos)
                raise place.error(f"the brackets are more than {depth - 1} levels deep")
        tree = parser.feed_eof(seen[-1] if seen else None)
    except (UnexpectedCharacters, UnexpectedToken) as error:
        ended = isinstance(error, UnexpectedToken) and error.token.type == "$END"
        at = len(source.rstrip()) if ended else error.pos_in_stream or 0
        raise refusals.explain(source, at, seen, parser.accepts()) from None
    try:
        query: Query = ClauseBuilder(source, params).transform(tree)
    except VisitError as error:
        raise error.orig_exc from None
    return query


@functools.cache
def grammar() -> lark.Lark:
    """The parser. Making its tables takes half a second, so they are cached beside the kernels.

    Lark's own cache is a pickle, and is not written atomically, though processes often start
    together.
    """
    text = resources.files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8")
    digest = hashlib.sha256(f"{lark.__version__} {text}".encode()).hexdigest()
    path = folder() / f"grammar-{digest[:16]}.msgpack"
    with contextlib.suppress(OSError, ValueError):
        return lark.Lark.load(msgspec.msgpack.decode(path.read_bytes()))
    made = lark.Lark(text, start="query", parser="lalr")
    with contextlib.suppress(OSError):  # The folder may be read-only.
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        data, memo = made.memo_serialize([TerminalDef, Rule])
        for pattern in (entry["pattern"] for entry in memo.values() if "pattern" in entry):
            if pattern.get("_width"):  # An unbounded one is 2**64, which MessagePack cannot hold.
                pattern["_width"] = [min(width, sys.maxsize) for width in pattern["_width"]]
        draft.write_bytes(msgspec.msgpack.encode({"data": data, "memo": memo}, enc_hook=str))
        draft.replace(path)
    return made
