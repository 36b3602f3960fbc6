"""Parse a query's text into a syntax tree, with its parameters filled in."""

import re
from collections.abc import Mapping
from typing import Any

from lark import Token, UnexpectedCharacters, UnexpectedToken
from lark.exceptions import VisitError

from fyke import limits
from fyke.errors import QueryError
from fyke.language import literals, refusals
from fyke.language.clause_builder import ClauseBuilder
from fyke.language.clauses import Query
from fyke.language.syntax import Place
from fyke.language.tables import grammar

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
