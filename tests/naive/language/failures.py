"""Whether an expression of comparisons, arithmetic and logic fails on a row."""

from tests.naive.language.values import ORDERINGS, is_number


def fails(run, expression, row):
    match expression:
        case ("AND" | "OR" as sign, *_):
            operands = [*_joined_by(sign, expression)]
            sound = [run.value(each, row) for each in operands if not fails(run, each, row)]
            is_settled = any((truth is True) == (sign == "OR") for truth in sound)
            return len(sound) < len(operands) and not is_settled
        case ("compare", [sign], operands):
            sides = [run.value(each, row) for each in operands]
            is_mixed = any(map(is_number, sides)) and any(isinstance(each, str) for each in sides)
            is_own = is_mixed and sign in ORDERINGS and run.value(expression, row) is None
        case ("+" | "-" | "*" | "/" | "%", *operands):
            has_null = any(run.value(each, row) is None for each in operands)
            is_own = not has_null and run.value(expression, row) is None
        case _:
            return False
    return is_own or any(fails(run, each, row) for each in operands)


def _joined_by(sign, expression):
    if expression[0] == sign:
        for operand in expression[1:]:
            yield from _joined_by(sign, operand)
    else:
        yield expression
