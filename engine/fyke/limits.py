"""Every bound that the library sets, with its reason."""

from typing import NamedTuple


class Sizes(NamedTuple):
    """A caller's limits on an event, in bytes: for any id or name, and for a property's value."""

    name: int
    value: int


# A set of pattern nodes is one 32-bit mask, and a set of pattern edges one 64-bit mask.
MAX_PATTERN_NODES = 32
MAX_PATTERN_EDGES = 64

# Long lists belong in parameters, which are not parsed. The longest pattern needs a few kilobytes.
MAX_QUERY_CHARACTERS = 65_536

# Expressions are compiled recursively, and this keeps that far from Python's own limit.
MAX_EXPRESSION_DEPTH = 64

# Positions in a batch are 32-bit, and must also reach its integer ids, which are appended as text.
MAX_BATCH_BYTES = 512 << 20

# No time zone is this far ahead of the wall clock, so a later `ts` has another unit or is no time.
MAX_FUTURE_MS = 24 * 60 * 60 * 1000

# Machines' clocks differ by up to this much without anybody's mistake.
CLOCK_SKEW_MS = 60 * 1000

# The stored edges that may be read to compare one batch with the graph: some milliseconds.
MOST_EDGES_COMPARED = 1_000_000

# The steps applied to the store before the queries run. With fewer, the calls from Python cost more
# than the CPU's cache saves.
STEPS_PER_SLICE = 4096

# Units of search a kernel does before it returns to Python: a few milliseconds, which is how long
# Ctrl-C or a waiting batch is held up.
WORK_PER_SLICE = 200_000

# Matches held between the search and the writing of rows.
MATCHES_PER_SLICE = 4096

# A step gets one more budget each time it makes this many changes, as deleting a hub may.
CHANGES_PER_BUDGET = 100_000

# Memory that a query may hold past its budget for each edge that expires: about a row of text.
BYTES_PER_EXPIRY = 256

# The time that a query in a pool may take for a slice of steps, and for each change in the slice,
# before it is charged to the pool. Most queries need a hundredth of this.
FREE_SECONDS_PER_SLICE = 0.005
FREE_SECONDS_PER_CHANGE = 0.001

# The rows of a step with more changes go through a query's stages a slice at a time.
CHANGES_TO_STREAM = 32_768

# A bounded path search keeps each node's distance in one byte. Unbounded paths have no such limit.
MAX_PATH_BOUND = 250

# A simulation keeps 16 bytes for each node of the graph and each state of its paths' automata.
MAX_PATH_STATES = 256

# A path query keeps a mark of about 30 bytes for each start, node and state that it reaches, so one
# between all pairs is quadratic. This is the default of `Engine(max_path_marks=...)`.
MAX_PATH_MARKS = 10_000_000

# A set of keywords is one 32-bit mask, and a distance to one has 32 bits.
MAX_KEYWORDS = 32
MAX_KEYWORD_BOUND = 1_000_000_000

# A simulation's witness can be most of the graph. It stops growing after this many walks, or this
# many units of search. Each takes under a second.
MAX_WITNESS_WALKS = 20_000
MAX_WITNESS_WORK = 100_000_000

# The text of a witness's nodes, and that of its edges. As objects it takes ten times as much.
MAX_WITNESS_BYTES = 32 << 20

# Changing a query's parameters holds and compares two whole results. Each may have this many times
# the rows that one step may change.
STEPS_COMPARED = 10

# The most that an expression can make of one row: items in a list or a map, and bytes of text.
MAX_VALUE_ITEMS = 1_000_000
MAX_VALUE_BYTES = 16 << 20

# Lists and maps within each other. Many readers of JSON recurse, and some stop at 128 levels.
MAX_VALUE_DEPTH = 64

# A list can name one long text many times. Rows are joined and sorted with 32-bit lengths.
MAX_ROW_BYTES = 256 << 20

# RE2 cannot be interrupted, and at worst takes some nanoseconds for each byte of the text and each
# instruction of the pattern. This bounds their product.
MAX_REGEX_WORK = 1 << 28

# Chains of comparisons and simple CASEs repeat their operands, so a short text can be a large tree.
MAX_EXPRESSION_SIZE = 100_000

# Clauses are planned recursively. Each pattern is a matcher, with a call for each slice of steps.
MAX_CLAUSES = 64
MAX_PATTERNS = 256

# Planning a query may take this many units of about a microsecond, which is room for parameters of
# a few million items.
MAX_PLANNING_WORK = 6_000_000

# Whenever a query is described, each warning searches the graph's names for a similar one.
MAX_WARNINGS = 20

# An alternative search plan is tried for this many units of search, about 20 ms. A query that does
# less work keeps its plan.
WORK_PER_TRIAL = 1_000_000

# Waking a thread takes about 0.1 ms. That does not pay for less than this much work in a slice.
WORK_TO_SHARE = 10_000
SECONDS_TO_SHARE = 0.0004

# The changes that a thread of a parallel search claims at once. Fewer leave nothing to prefetch.
CHANGES_PER_CLAIM = 16

# How many queries must differ in only one constant, or in one type or label, to share a search. A
# lone query tests a type or a label faster than a shared scan does, so those need more members.
LEAST_TO_SHARE_BY_CONSTANT = 3
LEAST_TO_SHARE_BY_NAME = 32

# How many queries must have a subplan in common to share a flow.
LEAST_TO_SHARE_A_FLOW = 2

# A shared scan holds all of a slice's matches. With more, its members repeat the slice alone.
MAX_SHARED_MATCHES = 1_000_000

# A part of a snapshot covers this many nodes or edges, or ends past this size: a few milliseconds.
ELEMENTS_PER_PART = 100_000
PART_BYTES = 4 << 20

# In each slice of catching up, a new query shortens its backlog by this many log records.
CHANGES_TO_CATCH_UP = 4096

# A slow reader leaves a long log. A compaction drops this many records, or a 16th of it if more.
RECORDS_PER_COMPACTION = 32_768
