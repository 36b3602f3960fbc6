"""Evaluate compiled expressions over a match or a row, reading the graph as of a stamp.

Cost: linear in the instructions, in the properties read, and in the lists that are made or walked.
"""

from fyke import limits
from fyke.events.msgpack import FLOAT, INTEGER, LIST, MAP, NULL
from fyke.expressions import comparing, elements, lists, texts
from fyke.expressions import instructions as codes
from fyke.expressions.arithmetic import apply_to_number, combine_numbers
from fyke.expressions.comparing import UNORDERED
from fyke.expressions.elements import read, read_list
from fyke.expressions.failures import keep_example, note_failure
from fyke.expressions.hosted import TO_STRING, as_times, call_host
from fyke.expressions.instructions import Code, Instruction, Program
from fyke.expressions.lists import run_loop
from fyke.expressions.logic import expect_truth, run_logic
from fyke.expressions.shortcuts import compare
from fyke.expressions.values import (
    BYTES_PER_CELL,
    FALSE,
    PAST_LIMIT,
    TRUE,
    UNKNOWN,
    WRONG_KIND,
    Values,
    fail,
    is_list,
    is_number,
    is_text,
    make,
    refuse,
    spend,
    truth_of,
)
from fyke.native import Int32, Vec, inlined, kernel, shared
from fyke.store.model import Store

# An evaluation fails past these limits, whatever the budgets, so its positions fit in 32 bits.
_MOST_ROUNDS = _MOST_CELLS = 8 * limits.MAX_VALUE_ITEMS
_MOST_TEXT = 8 * limits.MAX_VALUE_BYTES

_CELLS_PER_INSTRUCTION = 4


@kernel
def _apply(program: Program, store: Store, step: Instruction, at: int) -> int:
    values, code = program.values, step.code
    if code == codes.NOT:
        truth = expect_truth(values, at)
        return truth if truth == UNKNOWN else TRUE - truth
    if code == codes.IS_NULL:
        return int(values.cells[at].kind == NULL)
    if code == codes.ODD_SPELLING:
        return at if lists.has_odd_spelling(values, store, at) else UNKNOWN
    if code == codes.AS_TIME:
        return as_times(program, store, at)
    if is_text(values.cells[at]) and step.argument != 0:
        program.stack.push(at)
        return call_host(program, store, step.argument - 1, 1)
    if code >= codes.NEGATE:
        return apply_to_number(values, code, at)
    if code >= codes.ID_OF:
        return elements.apply_to_element(values, code, at)
    if code == codes.SIZE and is_text(values.cells[at]):
        return make(values, INTEGER, texts.length_of(values, store, at))
    if not is_list(values, at):
        return refuse(values, at)
    if code == codes.SIZE:
        return make(values, INTEGER, values.cells[at].value)
    if code == codes.ANY or code == codes.SINGLE:
        return lists.quantify(values, code, at)
    return lists.rearrange(values, code, at, program.stack)


@kernel
def _test(values: Values, store: Store, code: int, left: int, right: int) -> int:
    if code == codes.XOR:
        one, other = expect_truth(values, left), expect_truth(values, right)
        return UNKNOWN if max(one, other) == UNKNOWN else one ^ other
    if code == codes.EQUAL:
        return comparing.equal(values, store, left, right)
    if code == codes.IN:
        return comparing.contains(values, store, left, right)
    if code == codes.IN_SORTED:
        return comparing.sorted_contains(values, store, left, right)
    if code == codes.CHOOSE_ID:
        return elements.choose_id(values, store, left, right)
    order = comparing.order(values, store, left, right)
    holds = order < 0 or (order == 0 and code == codes.AT_MOST)
    return UNKNOWN if order == UNORDERED else int(holds)


@kernel
def _as_text(program: Program, store: Store, at: int) -> int:
    """Return a text unchanged, and convert a number as `toString` does."""
    cell = program.values.cells[at]
    if cell.kind == FLOAT:
        program.stack.push(at)
        return call_host(program, store, TO_STRING, 1)
    return texts.spell_integer(program.values, cell.value) if cell.kind == INTEGER else at


@kernel
def _combine(program: Program, store: Store, step: Instruction, left: int, right: int) -> int:
    values, code = program.values, step.code
    one, other = values.cells[left], values.cells[right]
    if one.kind == NULL or other.kind == NULL:
        return UNKNOWN
    are_texts = is_text(one) and is_text(other)
    has_one_text = (is_text(one) and is_number(other)) or (is_number(one) and is_text(other))
    if code == codes.ADD and step.argument == 0 and (are_texts or has_one_text):
        left, right = _as_text(program, store, left), _as_text(program, store, right)
        return texts.join_texts(values, store, left, right)
    if code == codes.ADD and (one.kind == LIST or other.kind == LIST):
        return lists.join_lists(values, left, right)
    if code <= codes.POWER:
        return combine_numbers(values, code, left, right)
    if code <= codes.CONTAINS:
        return int(texts.has_part(values, store, code, left, right)) if are_texts else UNKNOWN
    if code == codes.HAS_LABEL:
        return elements.has_label(values, store, left, right)
    if is_text(other):
        return elements.look_up(values, store, left, right)
    is_index = one.kind == LIST and other.kind == INTEGER
    return lists.item_at(values, left, other.value) if is_index else fail(values, WRONG_KIND)


@kernel
def _combine_three(values: Values, code: int, first: int, second: int, third: int) -> int:
    one, two, three = values.cells[first], values.cells[second], values.cells[third]
    if one.kind == NULL or two.kind == NULL or three.kind == NULL:
        return UNKNOWN
    wanted = LIST if code == codes.SLICE else INTEGER
    if one.kind != wanted or two.kind != INTEGER or three.kind != INTEGER:
        return fail(values, WRONG_KIND)
    if code == codes.SLICE:
        return lists.slice_of(values, first, two.value, three.value)
    return lists.range_of(values, one.value, two.value, three.value)


@kernel
def _run_control(program: Program, store: Store, step: Instruction) -> bool:
    """Run a control instruction, and return whether it jumps."""
    values, stack, code = program.values, program.stack, step.code
    if code >= codes.BEGIN_LOOP:
        return run_loop(program, step)
    if code >= codes.BEGIN_LOGIC:
        return run_logic(program, step)
    if code == codes.JUMP_UNLESS:
        return expect_truth(values, stack.pop()) != TRUE
    if code == codes.JUMP_IF_SOME:
        if values.cells[stack[len(stack) - 1]].kind != NULL:
            return True
        stack.pop()
    elif code == codes.HOST:
        stack.push(call_host(program, store, step.argument, step.variable))
    elif code != codes.JUMP:
        kind = MAP if code == codes.MAKE_MAP else LIST
        stack.push(lists.gather(values, kind, stack, len(stack) - step.variable))
    return code == codes.JUMP


@kernel
def _spend_on_made(program: Program) -> None:
    values = program.values
    cells, text = len(values.cells) - program.kept_cells, len(values.text) - program.kept_text
    spend(values, cells + text // BYTES_PER_CELL)


@inlined
def _value(
    program: Program, store: Store, step: Instruction, matches: Vec[Int32], match: int, stamp: int
) -> int:
    """Run an instruction that reads the match, or takes values off the stack."""
    values, stack = program.values, program.stack
    if step.code == codes.MEMBERS:  # The variable holds the list's offset in the match.
        return read_list(values, matches, match + matches[match + step.variable], step.argument)
    if step.code < codes.NOT:
        return read(values, store, step, matches[match + step.variable], stamp)
    last = stack.pop()
    if step.code < codes.XOR:
        return _apply(program, store, step, last)
    before = stack.pop()
    if step.code < codes.ADD:
        return _test(values, store, step.code, before, last)
    if step.code < codes.SLICE:
        return _combine(program, store, step, before, last)
    return _combine_three(values, step.code, stack.pop(), before, last)


@shared
def evaluate(
    program: Program, code: Code, store: Store, matches: Vec[Int32], match: int, stamp: int
) -> int:
    """Return the result's cell, valid until the next call. The match is at `matches[match]`."""
    values, stack, at, rounds = program.values, program.stack, code.first, 0
    values.cells.truncate(program.kept_cells)
    values.text.truncate(program.kept_text)
    stack.truncate(codes.STACK_FLOOR)  # The last evaluation may have been cut short.
    program.loops.clear()
    program.junctions.clear()
    values.cause = program.draft.failures = 0
    most_cells, most_text = len(values.cells) + _MOST_CELLS, len(values.text) + _MOST_TEXT
    while at < code.stop:
        if rounds > _MOST_ROUNDS or len(values.cells) > most_cells or len(values.text) > most_text:
            stack.push(fail(values, PAST_LIMIT))
            note_failure(program, store, code.stop - 1, UNKNOWN, UNKNOWN)
            break
        spend(values, _CELLS_PER_INSTRUCTION)
        step, here = program.instructions[at], at
        at += 1
        if step.code <= codes.LOAD:
            is_constant = step.code == codes.CONSTANT
            stack.push(step.argument if is_constant else program.slots[step.variable])
            continue
        before, last = stack[len(stack) - 2], stack[len(stack) - 1]
        if step.code < codes.READ_NODE:
            at = step.argument if _run_control(program, store, step) else at
            rounds += step.code == codes.NEXT_ITEM
        else:
            stack.push(_value(program, store, step, matches, match, stamp))
        if values.cause != 0:
            note_failure(program, store, here, before, last)
    if program.draft.failures != 0:
        keep_example(program, store, stamp)
    _spend_on_made(program)
    return stack.pop()


@inlined
def value_of(
    program: Program, code: Code, store: Store, matches: Vec[Int32], match: int, stamp: int
) -> int:
    """As `evaluate`, but quicker for a column that is only passed on."""
    step = program.instructions[code.first]
    if code.stop == code.first + 1 and step.code == codes.LOAD:
        return program.slots[step.variable]
    return evaluate(program, code, store, matches, match, stamp)


@kernel
def holds(
    program: Program, code: Code, store: Store, matches: Vec[Int32], match: int, stamp: int
) -> bool:
    """Whether a condition is true. A condition with no instructions always is."""
    truth = TRUE
    for at in range(code.first_comparison, code.stop_comparison):
        outcome = compare(program, program.comparisons[at], store, matches, match, stamp)
        if outcome == FALSE:
            return False
        truth = max(truth, outcome)
    if code.first == code.stop or (truth == TRUE and code.only_compares):
        return True
    value = evaluate(program, code, store, matches, match, stamp)
    return truth_of(program.values.cells[value]) == TRUE


@kernel
def bare_node(program: Program, code: Code, matches: Vec[Int32], match: int) -> int:
    """The node, if the expression is just a node variable that captures nothing, or else zero."""
    step = program.instructions[code.first]
    is_bare = code.stop == code.first + 1 and step.code == codes.READ_NODE and step.argument == 0
    return matches[match + step.variable] if is_bare else 0
