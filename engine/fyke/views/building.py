"""Compile a plan's variables into the tests of a view."""

from collections.abc import Iterable, Sequence

from fyke import limits
from fyke.errors import QueryError
from fyke.expressions.compiler import Compiler
from fyke.language import paths
from fyke.language.plan.matcher_plan import PatternEdge, Variable
from fyke.language.syntax import Aspect, Captured, Read, is_quick
from fyke.store import Vocabulary
from fyke.store.model import LINKED_NODES, LONE_NODES, TYPE_BITS
from fyke.views import filtered
from fyke.views.view import Symbols, Test, View


def fill_view(
    view: View,
    variables: Iterable[Variable],
    returned: Sequence[Read],
    vocabulary: Vocabulary,
    *,
    sees_lone_nodes: bool,
) -> Compiler:
    """Give the view a test for each variable, and return the compiler of the view's program.

    `returned` is everything that the query reads of the elements beside those tests.
    """
    compiler = Compiler(view.program, vocabulary)
    view.subject.add()
    view.filtered.free_waste = filtered.FREE_WASTE
    view.has_window = bool(vocabulary.window)
    vocabulary.fill(view.window, vocabulary.window)
    view.change_mask = LINKED_NODES | (LONE_NODES if sees_lone_nodes else 0)
    variables = list(variables)
    for variable in variables:
        reads = [read for read in returned if read.variable == variable.name]
        wanted = Captured.for_reads(reads)
        names = list(_names(variable, vocabulary))
        test = Test(
            names=_add_symbols(view, names),
            condition=compiler.compile(variable.conditions, [variable]),
            alike=_alike(variable, variables),
            returned_keys=_add_symbols(view, map(vocabulary.symbol, wanted.keys)),
            returns_all_keys=wanted.all_keys,
            returns_labels=wanted.labels,
            returns_time=wanted.time,
            returns_itself=any(read.aspect is Aspect.ITSELF for read in reads),
        )
        is_slow = not all(map(is_quick, variable.conditions))
        if isinstance(variable, PatternEdge):
            view.slow_edges |= is_slow << len(view.edge_tests)
            _add_edge_test(view, test, names, conditional=bool(variable.conditions))
        else:
            view.slow_nodes |= is_slow << len(view.node_tests)
            view.conditional_nodes |= bool(variable.conditions) << len(view.node_tests)
            view.node_tests.push(test)
    return compiler


def place_of_test(tests: list[paths.Test], test: paths.Test, *, of_edges: bool) -> int:
    """Return the index of a test in a view's list of tests, adding the test if it is new."""
    most, kind = (
        (limits.MAX_PATTERN_EDGES, "edges") if of_edges else (limits.MAX_PATTERN_NODES, "nodes")
    )
    if test not in tests:
        if len(tests) == most:
            raise QueryError(f"the pattern and its paths test {kind} in more than {most} ways")
        tests.append(test)
    return tests.index(test)


def _add_edge_test(view: View, test: Test, types: list[int], *, conditional: bool) -> None:
    bit = 1 << len(view.edge_tests)
    view.edge_tests.push(test)
    view.conditional_edges |= bit if conditional else 0
    is_plain = len(types) == 1 and not conditional
    if is_plain and not view.window.default and not _has_own_window(view, types[0]):
        view.plain_edges |= bit
    view.any_type |= 0 if types else bit
    for kind in types:
        view.by_type.resize(max(len(view.by_type), kind + 1))
        view.by_type[kind] |= bit
    for kind in types or range(TYPE_BITS):
        view.change_mask |= 1 << kind % TYPE_BITS


def _alike(variable: Variable, variables: list[Variable]) -> int:
    if not variable.conditions:
        return 0
    is_edge, conditions = isinstance(variable, PatternEdge), variable.test.conditions
    peers = [peer for peer in variables if isinstance(peer, PatternEdge) == is_edge]
    bits = sum(1 << at for at, peer in enumerate(peers) if peer.test.conditions == conditions)
    return bits - (bits >> 63 << 64)


def _has_own_window(view: View, kind: int) -> bool:
    return kind < len(view.window.by_type) and view.window.by_type[kind] != 0


def _names(variable: Variable, vocabulary: Vocabulary) -> Iterable[int]:
    for alternatives in variable.labels:
        yield from sorted(set(map(vocabulary.symbol, alternatives)))  # In adjacency order.
        if not isinstance(variable, PatternEdge):
            yield 0


def _add_symbols(view: View, symbols: Iterable[int]) -> Symbols:
    first = len(view.symbols)
    for symbol in symbols:
        view.symbols.push(symbol)
    return Symbols(first, len(view.symbols))
