"""Evaluate junctions: `AND`, `OR` and lists of conditions, which a single operand can decide.

Invariant: a failure counts unless an operand that did not fail decides the junction, by being true
for `OR`, or by not being true otherwise. So the order of the operands changes neither the value
nor whether the junction fails. Only the first operand that fails is counted.
Cost: constant for each operand. Those after one that fixes the value are not evaluated.
"""

from fyke.expressions import instructions as codes
from fyke.expressions.instructions import Instruction, Junction, Program
from fyke.expressions.values import FALSE, TRUE, UNKNOWN, Values, refuse, truth_of
from fyke.native import inlined, kernel


@kernel
def expect_truth(values: Values, at: int) -> int:
    truth = truth_of(values.cells[at])
    return truth if truth != UNKNOWN else refuse(values, at)


@kernel
def _take_operand(values: Values, junction: Junction, kind: int, at: int) -> bool:
    """Fold one operand into a junction, and return whether the rest can be skipped."""
    truth, decisive = expect_truth(values, at), TRUE if kind == codes.ANY_TRUE else FALSE
    if junction.truth != decisive:
        junction.truth = truth if truth == decisive else max(junction.truth, truth)
    if values.failures != junction.failures:
        if junction.failures == junction.failures_before:
            junction.failures = values.failures
        values.failures = junction.failures
        return False
    junction.is_decided |= truth == decisive or (truth == UNKNOWN and decisive == FALSE)
    return truth == decisive or (truth == UNKNOWN and kind == codes.CONDITIONS)


@inlined
def run_logic(program: Program, step: Instruction) -> bool:
    """Run an instruction of a junction, and return whether it jumps to the junction's end."""
    values, junctions = program.values, program.junctions
    if step.code == codes.BEGIN_LOGIC:
        junction = junctions.add()
        junction.truth = FALSE if step.variable == codes.ANY_TRUE else TRUE
        junction.failures_before = junction.failures = values.failures
        return False
    junction = junctions[len(junctions) - 1]
    is_known = _take_operand(values, junction, step.variable, program.stack.pop())
    if not is_known and step.code != codes.LAST_TRUTH:
        return False
    if junction.is_decided and values.failures != junction.failures_before:
        values.failures, values.cause = junction.failures_before, 0
        if program.draft.failures > values.failures:
            program.draft.failures = 0
    program.stack.push(junction.truth)
    junctions.pop()
    return True
