"""The structs and opcodes of a program: postfix instructions that work on a stack of values."""

from fyke.expressions.values import Values
from fyke.native import Byte, Int32, Struct, Vec, struct
from fyke.native.intmap import IntMap

# The codes come in groups, and one kernel runs each group.
CONSTANT, LOAD, JUMP, JUMP_UNLESS, JUMP_IF_SOME, MAKE_LIST, MAKE_MAP, HOST = range(8)
BEGIN_LOGIC, NEXT_TRUTH, LAST_TRUTH = range(8, 11)
BEGIN_LOOP, NEXT_ITEM, KEEP_RESULT, KEEP_TOTAL, END_LOOP, LEAVE_LOOP = range(11, 17)

# These read the match.
READ_NODE, NODE_ID, NODE_PROPERTY, NODE_PROPERTIES, NODE_LABELS = range(17, 22)
READ_EDGE, EDGE_PROPERTY, EDGE_PROPERTIES, EDGE_ID, EDGE_TIME, EDGE_TYPE = range(22, 28)
PICK, MEMBERS, NUMBER = range(28, 31)
DEMANDED = 64  # Only a `Comparison` has this.

# These take one value.
NOT, IS_NULL, ANY, SINGLE, SIZE, REVERSE, EVENS, ODDS, ODD_SPELLING, AS_TIME = range(31, 41)
ID_OF, LABELS_OF, TYPE_OF, SOURCE_OF, TARGET_OF, PROPERTIES_OF, KEYS_OF = range(41, 48)
NEGATE, ABS, SIGN, AS_NUMBER, TO_INTEGER, TO_FLOAT = range(48, 54)
CEIL, FLOOR, ROUND, SQRT, EXP, LOG, LOG10 = range(54, 61)

# These take two values, except that `SLICE` and `RANGE` take three.
XOR, EQUAL, LESS, AT_MOST, IN, IN_SORTED, CHOOSE_ID = range(65, 72)
ADD, SUBTRACT, MULTIPLY, DIVIDE, REMAINDER, POWER = range(72, 78)
STARTS_WITH, ENDS_WITH, CONTAINS, INDEX, HAS_LABEL, SLICE, RANGE = range(78, 85)

# The kinds of `Junction`. `CONDITIONS` is an `AND` that may also stop at a null.
ALL_TRUE, ANY_TRUE, CONDITIONS = range(3)

STACK_FLOOR = 2  # The stack always has this many values, so that its top two can be read.

# What an element captures, as bits of the first item of its instruction's constant.
CAPTURES_LABELS, CAPTURES_TIME, CAPTURES_ALL = 1, 2, 4


@struct
class Instruction(Struct):
    code: Int32
    variable: Int32  # A place in the match, a slot, a count of values, or a kind of junction.
    # A constant's cell, a property's name, a function, a jump's target, or for `ADD`, "no text".
    argument: Int32


@struct
class Code(Struct):
    """One expression: a range of a program's instructions."""

    first: Int32
    stop: Int32
    # Its conditions that have `shortcuts`, and whether all its conditions do.
    first_comparison: Int32
    stop_comparison: Int32
    only_compares: bool


@struct
class Operand(Struct):
    """A number times a factor, or with the code `CONSTANT` the factor alone."""

    code: Int32  # Here `EDGE_TIME` reads the property `ts` if there is one.
    place: Int32
    key: Int32
    factor: float


@struct
class Comparison(Struct):
    left: Operand
    right: Operand
    outcomes: int  # A bit for each outcome that makes it true: less, equal and greater.


@struct
class Loop(Struct):
    at: Int32  # The next item.
    results: Int32  # Where the results so far start on the stack.
    # The cells and text of a `reduce`'s total, or an empty range just past the results so far.
    first_cell: Int32
    stop_cell: Int32
    first_text: int
    stop_text: int


@struct
class Junction(Struct):
    """An `AND`, an `OR` or a list of conditions that is being evaluated."""

    truth: int  # The truth of its operands so far.
    is_decided: bool
    # The failure count at its start, and after the first of its operands that failed.
    failures_before: int
    failures: int


@struct
class TextRange(Struct):
    """A part of the query's text."""

    start: Int32
    stop: Int32


@struct
class Site(Struct):
    """The query text of an instruction that can fail, and of the top two values of its stack."""

    instruction: Int32
    whole: TextRange
    before: TextRange
    last: TextRange


@struct
class Example(Struct):
    failures: int  # The failure count with this one included, or zero if there is no example.
    cause: int
    site: int  # An instruction.
    seq: int
    operands: Vec[Byte]  # The top two values of the stack, as JSON.


@struct
class Program(Struct):
    instructions: Vec[Instruction]
    comparisons: Vec[Comparison]
    demanded: IntMap  # The pairs of nodes that a join has asked for. See `views.look_ups`.
    values: Values
    constants: int
    # The cells and the text that outlast an evaluation: the constants, and a row if there is one.
    kept_cells: int
    kept_text: int
    slots: Vec[Int32]  # The row's columns, and then the variables of loops.
    stack: Vec[Int32]
    loops: Vec[Loop]
    junctions: Vec[Junction]
    host: int  # The `id` of the Python function that runs the host functions.
    message: Vec[Byte]  # The arguments of a host function, and then its result.

    sites: Vec[Site]
    seq: int  # The step that is being evaluated, or zero to work it out from the stamp.
    draft: Example  # The first failure of this evaluation, which a junction may yet cancel.
    example: Example  # The first failure of the latest evaluation that failed.
