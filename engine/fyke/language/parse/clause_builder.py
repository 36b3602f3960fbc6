"""Turn Lark's tree of clauses and patterns into the syntax tree. Each method is for one rule."""

from typing import Any

from lark import Token, v_args

from fyke import limits
from fyke.language.clauses import (
    Call,
    Column,
    Element,
    Hops,
    Inline,
    Match,
    Part,
    PathPattern,
    Projection,
    Query,
    Unwind,
)
from fyke.language.origins import with_times_read
from fyke.language.parse.expression_builder import ExpressionBuilder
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
    Constant,
    Expression,
    Name,
    Operator,
    Place,
    Read,
    Subquery,
    SubqueryKind,
    operation,
)


def _bound(digits: Token | None) -> int | None:
    # Nine digits are far past any limit, and `int` refuses to read thousands.
    return None if digits is None else int(digits.lstrip("0")[:9] or 0)


@v_args(inline=True)
class ClauseBuilder(ExpressionBuilder):
    paths = labels = inline = details = columns = yields = ExpressionBuilder._parts

    def query(self, *parts: Any) -> Query:
        return Query(parts[::2], parts[1::2])

    def union(self, word: Token, everything: Token | None) -> tuple[Place, bool]:
        return self._place(word), everything is not None

    def clauses(self, *clauses: Any) -> Part:
        return Part(clauses[:-1], clauses[-1])

    def match(
        self, optional: Token | None, word: Token, paths: Any, where: Expression | None
    ) -> Match:
        return Match(self._place(optional or word), paths, where, optional is not None)

    def with_(
        self, word: Token, distinct: Token | None, columns: Any, where: Expression | None = None
    ) -> Projection:
        named = tuple(column for column in columns if isinstance(column, Column))
        return Projection(
            self._place(word), named, len(named) < len(columns), bool(distinct), where
        )

    returns = with_

    def column(self, expression: Expression, alias: Name | None) -> Column:
        return Column(expression, alias)

    def unwind(self, word: Token, items: Expression, variable: Name) -> Unwind:
        return Unwind(self._place(word), items, variable)

    def procedure(self, word: Token, name: Name, options: Inline | None, yields: Any) -> Call:
        *columns, where = yields or [None]
        return Call(self._place(word), name, options or (), tuple(columns), where)

    def yielded(self, column: Name, alias: Name | None) -> tuple[Name, Name]:
        return column, alias or column

    def subquery(self, word: Token, body: Part | Match, closing: Token) -> Subquery:
        clauses = (
            (body,) if isinstance(body, Match) else (*body.clauses, *filter(None, [body.returns]))
        )
        return Subquery(self._place(word, closing), SubqueryKind(word.upper()), clauses)

    def bare_match(self, paths: tuple[PathPattern, ...], where: Expression | None) -> Match:
        return Match(paths[0].elements[0].place, paths, where)

    def pattern(self, *elements: Element) -> Subquery:
        place = elements[0].place.through(elements[-1].place)
        return Subquery(
            place, SubqueryKind.PATTERN, (Match(place, (PathPattern(None, elements),), None),)
        )

    def path(self, variable: Name | None, *elements: Element) -> PathPattern:
        return PathPattern(variable, elements)

    def node(
        self, opening: Token, name: Name | None, labels: Any, inline: Inline | None, closing: Token
    ) -> Element:
        return Element(self._place(opening, closing), name, labels, inline or ())

    def alternatives(self, *names: Name) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name.text for name in names))

    def edge(self, left: Token | None, dash: Token, details: Any, right: Token | None) -> Element:
        name, types, hops, inline = details or (None, None, None, None)
        labels = (types,) if types else ()
        return Element(
            self._place(left or dash), name, labels, inline or (), bool(left), bool(right), hops
        )

    def path_edge(
        self, left: Token | None, dash: Token, slash: Token, path: Path, right: Token | None
    ) -> Element:
        place = self._place(left or dash, slash)
        if bool(left) == bool(right):
            raise place.error("a path expression needs one arrow: -/ ... /-> or <-/ ... /-")
        return Element(place, None, (), (), bool(left), bool(right), None, path)

    def range(self, star: Token, low: Token | None, dots: Token | None, high: Token | None) -> Hops:
        place = self._place(star)
        least, most = _bound(low), _bound(high if dots else low)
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
        conditions = []
        for key, value in inline or ():
            if not isinstance(value, Constant):
                raise value.place.refusal(
                    "anything but a literal or a parameter in a path expression"
                )
            read = Read(key.place, SUBJECT, Aspect.PROPERTY, key.text)
            agrees = operation(key.place.through(value.place), Operator.EQUAL, read, value)
            conditions.append(with_times_read(agrees, {}))
        return Visit(Test(labels, tuple(conditions)))
