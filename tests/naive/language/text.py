"""The text of a query, with no parentheses that precedence does not need."""

import re

from tests.naive.language.trees import Call, Hop, Match, NodePattern, Projection, Unwind
from tests.naive.simulation import path_text

# From the loosest binding to the tightest.
LEVELS = [
    *[["OR"], ["XOR"], ["AND"], ["NOT"], ["compare"]],
    ["IN", "IS NULL", "IS NOT NULL", "STARTS WITH", "ENDS WITH", "CONTAINS", "=~"],
    *[["+", "-"], ["*", "/", "%"], ["^"], ["negative"], ["has"], ["property", "index", "slice"]],
]
LEVEL = {form: level for level, forms in enumerate(LEVELS) for form in forms}


def literal(value):
    match value:
        case None:
            return "null"
        case str():
            return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
        case list():
            return f"[{', '.join(map(literal, value))}]"
        case dict():
            return _braces({key: literal(item) for key, item in value.items()})
    return repr(value).lower().replace("e+", "e")


def _braces(texts):
    return "{" + ", ".join(f"{key}: {text}" for key, text in texts.items()) + "}"


def _name(name):
    return name if name.isidentifier() else f"`{name}`"


def _after(word, expression):
    return "" if expression is None else word + text_of(expression)


def _before_bar(text):
    """A bar after a label would read as a choice of labels."""
    return f"({text})" if re.search(r":\w+$", text) else text


def _filter(where, value):
    test = "" if where is None else f" WHERE {_before_bar(text_of(where))}"
    return test + _after(" | ", value)


def text_of(expression, least=0):
    level = LEVEL.get(expression[0], len(LEVELS))
    text = _bare_text(expression, level)
    return text if level >= least else f"({text})"


def _bare_text(expression, level):
    match expression:
        case ("constant", value):
            return literal(value)
        case ("parameter", name):
            return f"${name}"
        case ("variable", name):
            return _name(name)
        case ("list", *items):
            # `[x IN list]` would read as a comprehension.
            texts = [text_of(item) for item in items]
            texts = [f"({text})" if re.match(r"(\w+|`.*?`) IN ", text) else text for text in texts]
            return f"[{', '.join(texts)}]"
        case ("map", entries):
            return _braces({key: text_of(value) for key, value in entries.items()})
        case ("call", function, *arguments):
            return f"{function}({', '.join(map(text_of, arguments))})"
        case ("aggregate", function, distinct, argument):
            return f"{function}({'DISTINCT ' * distinct}{_after('', argument) or '*'})"
        case ("property", of, key):
            return f"{text_of(of, level)}.{key}"
        case ("index", of, at):
            return f"{text_of(of, level)}[{text_of(at)}]"
        case ("slice", of, start, stop):
            return f"{text_of(of, level)}[{_after('', start)}..{_after('', stop)}]"
        case ("has", of, labels):
            return ":".join([text_of(of, level + 1), *labels])
        case ("negative", operand):
            text = text_of(operand, level)
            return f"-({text})" if text.startswith("-") else f"-{text}"
        case ("NOT", operand):
            return f"NOT {text_of(operand, level)}"
        case ("IS NULL" | "IS NOT NULL" as test, operand):
            return f"{text_of(operand, level)} {test}"
        case ("compare", signs, operands):
            first, *rest = (text_of(operand, level + 1) for operand in operands)
            return first + "".join(f" {s} {text}" for s, text in zip(signs, rest, strict=True))
        case ("case", subject, branches, otherwise):
            whens = "".join(f" WHEN {text_of(one)} THEN {text_of(then)}" for one, then in branches)
            return f"CASE{_after(' ', subject)}{whens}{_after(' ELSE ', otherwise)} END"
        case ("each", name, items, where, value):
            return f"[{name} IN {text_of(items)}{_filter(where, value)}]"
        case ("all" | "any" | "none" | "single" as quantifier, name, items, where):
            return f"{quantifier}({name} IN {text_of(items)} WHERE {text_of(where)})"
        case ("reduce", total, start, name, items, value):
            loop = f"{name} IN {text_of(items)} | {text_of(value)}"
            return f"reduce({total} = {text_of(start)}, {loop})"
        case ("EXISTS" | "COUNT" as keyword, clauses, bare):
            text = clauses_text(clauses, " ")
            return f"{keyword} {{ {text.removeprefix('MATCH ') if bare else text} }}"
        case ("pattern", path):
            return _path_text(path)
        case ("matches", path, where, value):
            return f"[{_path_text(path)}{_filter(where, value)}]"
    sign, left, right = expression
    return f"{text_of(left, level)} {sign} {text_of(right, level + 1)}"


def _inside(part, labels, lengths=""):
    tests = "".join(":" + "|".join(either) for either in labels if either)
    props = " " + text_of(("map", part.props)) if part.props else ""
    return f"{_name(part.name) if part.name else ''}{tests}{lengths}{props}".strip()


def _part_text(part):
    if isinstance(part, NodePattern):
        return f"({_inside(part, part.labels)})"
    if not isinstance(part, Hop):
        return f"-/ {path_text(part.path)} /->"
    lengths = "*" + "..".join(map(str, sorted(set(part.lengths)))) if part.lengths else ""
    inside = _inside(part, [part.types], lengths)
    line = f"-[{inside}]-" if inside else "--"
    return {"right": f"{line}>", "left": f"<{line}", "either": line}[part.direction]


def _path_text(path):
    return (f"{path.name} = " if path.name else "") + "".join(map(_part_text, path.parts))


def _aliased(text, name):
    return text if text in (name, _name(name)) else f"{text} AS {_name(name)}"


def _clause_text(clause):
    match clause:
        case Match(paths, where, optional):
            text = f"{'OPTIONAL ' * optional}MATCH {', '.join(map(_path_text, paths))}"
        case Projection(keyword, columns, distinct, where, star):
            items = [_aliased(text_of(value), name) for name, value in columns.items()]
            text = f"{keyword} {'DISTINCT ' * distinct}{', '.join(['*'] * star + items)}"
        case Unwind(items, name):
            return f"UNWIND {text_of(items)} AS {name}"
        case Call(procedure, yields, where):
            fields = procedure.definition()
            text = re.sub(r"\$(\w+)", lambda at: literal(fields["params"][at[1]]), fields["query"])
            text += f" YIELD {', '.join(_aliased(column, name) for name, column in yields.items())}"
    return text + _after(" WHERE ", where)


def clauses_text(clauses, separator="\n"):
    return separator.join(map(_clause_text, clauses))
