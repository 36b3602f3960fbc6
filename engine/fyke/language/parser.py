"""Parse a query's text into a syntax tree, with its parameters filled in."""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from lark import Lark, Token, UnexpectedCharacters, UnexpectedToken, v_args
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive

from fyke import limits
from fyke.errors import QueryError
from fyke.language import literals, refusals
from fyke.language.paths import (
    BACKWARD,
    FORWARD,
    SUBJECT,
    Chain,
    Choice,
    Hop,
    Path,
    Repeat,
    Test,
    Visit,
)
from fyke.language.syntax import (
    Aspect,
    Call,
    Constant,
    Element,
    Expression,
    Hops,
    Item,
    Name,
    Operation,
    Operator,
    PathExpression,
    Place,
    Query,
    Read,
    Scalar,
    equality,
    reads,
)

Inline = tuple[tuple[Name, Expression], ...]

_WORD_CHARACTER = re.compile(r"\w")


@functools.cache
def _grammar() -> Lark:
    return Lark.open_from_package(__package__, "grammar.lark", start="query", parser="lalr")


def parse(source: str, params: Mapping[str, Any]) -> Query | Call:
    if len(source) > limits.MAX_QUERY_CHARACTERS:
        raise QueryError(
            f"the query has more than {limits.MAX_QUERY_CHARACTERS:,} characters; "
            "pass long lists as parameters"
        )
    literals.read_parameter(source, Place(source, 0, 0))
    parser = _grammar().parse_interactive(source)
    seen: list[Token] = []
    depth = 0
    try:
        for token in parser.lexer_thread.lex(parser.parser_state):
            if token.isalpha() and _WORD_CHARACTER.match(source, token.end_pos):
                # Where it expects no name, the lexer would read ORDER as OR and then DER.
                raise UnexpectedToken(token, set())
            parser.feed_token(token)
            seen.append(token)
            depth += (token == "[") - (token == "]")
            if depth > limits.MAX_EXPRESSION_DEPTH:
                place = Place(source, token.start_pos, token.end_pos)
                raise place.error(f"the brackets are more than {depth - 1} levels deep")
            refusals.check_name(source, seen)
        tree = parser.feed_eof(seen[-1] if seen else None)
    except (UnexpectedCharacters, UnexpectedToken) as error:
        ended = isinstance(error, UnexpectedToken) and error.token.type == "$END"
        at = len(source.rstrip()) if ended else error.pos_in_stream or 0
        raise refusals.explain(source, at, seen, parser.accepts()) from None
    try:
        return _Builder(source, params).transform(tree)
    except VisitError as error:
        raise error.orig_exc from None


def _operation(place: Place, operator: Operator, operands: Sequence[Expression]) -> Operation:
    depth = 1 + max(each.depth if isinstance(each, Operation) else 0 for each in operands)
    if depth > limits.MAX_EXPRESSION_DEPTH:
        raise place.error(f"the expression is more than {limits.MAX_EXPRESSION_DEPTH} levels deep")
    return Operation(place, operator, tuple(operands), depth)


def _joined(operator: Operator, operands: Sequence[Expression]) -> Expression:
    if len(operands) == 1:
        return operands[0]
    return _operation(operands[0].place.through(operands[-1].place), operator, operands)


@v_args(inline=True)
class _Builder(Transformer_NonRecursive[Token, Query | Call]):
    """One method for each rule of the grammar."""

    def __init__(self, source: str, params: Mapping[str, Any]) -> None:
        super().__init__(visit_tokens=False)
        self._source, self._params = source, params

    def _place(self, first: Token, last: Token | None = None) -> Place:
        return Place(self._source, first.start_pos or 0, (last or first).end_pos or 0)

    def _parts(self, *parts: Any) -> tuple[Any, ...]:
        return parts

    paths = path = labels = inline = pair = details = items = returns = _parts

    def query(self, paths: Any, where: Expression | None, returns: Any) -> Query:
        items = [item for item in returns or () if isinstance(item, Item)]
        return Query(paths, where, returns is None or returns[1] == "*", items)

    def procedure(self, name: Name, options: Inline | None) -> Call:
        return Call(name, options or ())

    def node(
        self, opening: Token, name: Name | None, labels: Any, inline: Inline | None
    ) -> Element:
        return Element(self._place(opening), name, labels, inline or ())

    def edge(self, left: Token | None, dash: Token, details: Any, right: Token | None) -> Element:
        name, types, hops, inline = details or (None, None, None, None)
        labels = (types,) if types else ()
        return Element(
            self._place(left or dash), name, labels, inline or (), bool(left), bool(right), hops
        )

    def path_edge(
        self, left: Token | None, dash: Token, slash: Token, path: Path, right: Token | None
    ) -> Element:
        place, expression = self._place(left or dash), PathExpression(self._place(slash), path)
        if bool(left) == bool(right):
            raise place.error("a path expression needs one arrow: -/ ... /-> or <-/ ... /-")
        return Element(place, None, (), (), bool(left), bool(right), None, expression)

    def range(self, star: Token, low: Token | None, dots: Token | None, high: Token | None) -> Hops:
        place = self._place(star)
        least, most = (int(bound[:9]) if bound else None for bound in (low, high if dots else low))
        if max(least or 0, most or 0) > limits.MAX_PATH_BOUND:
            raise place.refusal(f"a bound above {limits.MAX_PATH_BOUND}")
        if most is not None and most < (1 if least is None else least):
            raise place.error("the range is empty: its upper bound is below its lower")
        return Hops(self._place(star, high or dots or low), 1 if least is None else least, most)

    def choice(self, *parts: Path) -> Path:
        return Choice(parts)

    def chain(self, *parts: Path) -> Path:
        return Chain(parts)

    def repeat(self, part: Path, sign: Hops | Token) -> Path:
        if isinstance(sign, Token):
            return Repeat(part, 1, None) if sign == "+" else Repeat(part, 0, 1)
        # Alone, the star of a path expression allows no edge at all, unlike that of `-[*]->`.
        return Repeat(part, 0 if sign.place.text == "*" else sign.least, sign.most)

    def typed_hop(self, against: Token | None, name: Name) -> Path:
        return Hop(Test(((name.text,),)), BACKWARD if against else FORWARD)

    def any_hop(self, against: Token | None, _: Token) -> Path:
        return Hop(Test(), BACKWARD if against else FORWARD)

    def visit(self, _: Token, labels: Any, inline: Inline | None) -> Path:
        for _key, value in inline or ():
            if reads(value):
                raise value.place.refusal("a variable inside a path expression")
        return Visit(Test(labels, tuple(equality(SUBJECT, *pair) for pair in inline or ())))

    def alternatives(self, *names: Name) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name.text for name in names))

    def item(self, expression: Expression, alias: Name | None) -> Item:
        return Item(expression, alias)

    def name(self, token: Token) -> Name:
        return Name(self._place(token), literals.unquote_name(str(token)))

    def any_of(self, *operands: Expression) -> Expression:
        return _joined(Operator.OR, operands)

    def all_of(self, *operands: Expression) -> Expression:
        return _joined(Operator.AND, operands)

    def negate(self, word: Token, operand: Expression) -> Expression:
        return _operation(self._place(word).through(operand.place), Operator.NOT, [operand])

    def compare(self, left: Expression, sign: Token, right: Expression) -> Expression:
        return _joined(Operator("<>" if sign == "!=" else str(sign)), [left, right])

    def contains(self, item: Expression, collection: Expression) -> Expression:
        if isinstance(collection, Constant) and not isinstance(collection.value, tuple | None):
            raise collection.place.error(f"IN needs a list, and {collection.place.text} is none")
        return _joined(Operator.IN, [item, collection])

    def is_null(self, operand: Expression, negation: Token | None, null: Token) -> Expression:
        place = operand.place.through(self._place(null))
        test = _operation(place, Operator.IS_NULL, [operand])
        return _operation(place, Operator.NOT, [test]) if negation else test

    def variable(self, name: Name) -> Read:
        return Read(name.place, name.text, Aspect.ITSELF)

    def property(self, name: Name, key: Name) -> Read:
        return Read(name.place.through(key.place), name.text, Aspect.PROPERTY, key.text)

    def call(self, function: Name, _: Token, argument: Expression, closing: Token) -> Read:
        if function.text.lower() not in refusals.FUNCTIONS:
            raise function.place.refusal(f"the function {function.text}()")
        if not isinstance(argument, Read) or argument.aspect is not Aspect.ITSELF:
            raise argument.place.error(f"{function.text}() takes a variable")
        place = function.place.through(self._place(closing))
        return Read(place, argument.variable, refusals.FUNCTIONS[function.text.lower()])

    def group(self, opening: Token, inner: Expression, closing: Token) -> Expression:
        return dataclasses.replace(inner, place=self._place(opening, closing))

    def number(self, sign: Token | None, digits: Token) -> Constant:
        place = self._place(sign or digits, digits)
        return Constant(place, literals.read_number(digits, negative=bool(sign), place=place))

    def string(self, token: Token) -> Constant:
        return Constant(self._place(token), literals.read_string(self._place(token)))

    def keyword(self, token: Token) -> Constant:
        return Constant(self._place(token), {"TRUE": True, "FALSE": False}.get(token.type))

    def parameter(self, token: Token) -> Constant:
        place, name = self._place(token), literals.unquote_name(token[1:])
        if name not in self._params:
            raise place.error(f"the parameter {token} has no value in 'params'")
        return Constant(place, literals.read_parameter(self._params[name], place))

    def list(self, opening: Token, items: Sequence[Expression], closing: Token) -> Constant:
        values: tuple[Scalar, ...] = tuple(map(_list_item, items))
        return Constant(self._place(opening, closing), values)


def _list_item(item: Expression) -> Scalar:
    if not isinstance(item, Constant):
        raise item.place.refusal("a list of anything but literals and parameters")
    if isinstance(item.value, tuple):
        raise item.place.refusal("a list of lists")
    return item.value
