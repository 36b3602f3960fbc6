"""Tell which expressions cannot fail, short of the limits on a value's size."""

from fyke.language.syntax import (
    MIRRORED,
    Aspect,
    Constant,
    Expression,
    Operation,
    Operator,
    Read,
    parts,
)

_TAKE_ANYTHING = {
    *(Operator.EQUAL, Operator.UNEQUAL, Operator.IS_NULL, Operator.COALESCE, Operator.AS_TIME),
    *(Operator.STARTS_WITH, Operator.ENDS_WITH, Operator.CONTAINS, Operator.LIST, Operator.MAP),
}
_LOGIC = Operator.AND, Operator.OR, Operator.XOR, Operator.NOT
_GIVE_TRUTHS = {*_LOGIC, *MIRRORED, Operator.UNEQUAL, Operator.IS_NULL, Operator.IN}


def may_fail(*expressions: Expression) -> bool:
    """A no is always right."""
    return not all(_is_safe(part) for part in parts(*expressions) if isinstance(part, Operation))


def _is_safe(part: Operation) -> bool:
    match part.operator, part.operands:
        case Operator.IN, (_, Constant(value=tuple()) | Read(aspect=Aspect.LABELS)):
            return True
        case sign, (Read(aspect=Aspect.ITSELF), _) if sign in MIRRORED:
            return True
        case sign, operands if sign in _LOGIC:
            return all(
                isinstance(each, Operation) and each.operator in _GIVE_TRUTHS for each in operands
            )
    return part.operator in _TAKE_ANYTHING
