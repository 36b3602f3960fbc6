"""Guards: the conditions on several variables, which a search tests as soon as they are bound."""

from collections.abc import Collection, Iterable, Sequence

from fyke.expressions.compiler import Compiler
from fyke.expressions.evaluation import holds
from fyke.expressions.instructions import Code
from fyke.language.plan.matcher_plan import Plan, Variable
from fyke.language.syntax import Expression, reads
from fyke.native import Int32, Struct, Vec, noinline, struct
from fyke.native.machine import lowest_bit
from fyke.store.model import Store
from fyke.views.view import View

_MOST_GUARDS = 63  # A set of guards is one word.
_MOST_APART = 16


@struct
class Guard(Struct):
    vertices: int
    edges: int
    code: Code


def names_read(expressions: Iterable[Expression]) -> set[str]:
    return {read.variable for read in reads(*expressions)}


def mask_of(variables: Sequence[Variable], names: Collection[str]) -> int:
    return sum(1 << at for at, variable in enumerate(variables) if variable.name in names)


def compile_guards(
    guards: Vec[Guard], plan: Plan, compiler: Compiler, apart: Sequence[Expression] = ()
) -> int:
    """Compile a plan's guards. Return the set of those that have the conditions kept `apart`."""
    _add_guards(guards, apart, plan, compiler, _MOST_APART)
    count = len(guards)
    others = [condition for condition in plan.guards if condition not in apart]
    _add_guards(guards, others, plan, compiler, _MOST_GUARDS - count)
    return (1 << count) - 1


def _add_guards(
    guards: Vec[Guard], given: Sequence[Expression], plan: Plan, compiler: Compiler, most: int
) -> None:
    """Join conditions on the same variables in one guard, so one can keep another from failing."""
    by_names: dict[frozenset[str], list[Expression]] = {}
    for condition in given:
        by_names.setdefault(frozenset(names_read([condition])), []).append(condition)
    groups = [by_names[names] for names in sorted(by_names, key=len)]
    rest = [condition for group in groups[most - 1 :] for condition in group]
    for conditions in filter(None, [*groups[: most - 1], rest]):
        names, code = names_read(conditions), compiler.compile(conditions, plan.match)
        guards.push(Guard(mask_of(plan.nodes, names), mask_of(plan.edges, names), code))


@noinline
def test_guards(
    view: View, store: Store, guards: Vec[Guard], chosen: int, match: Vec[Int32]
) -> tuple[bool, int]:
    """Return whether a partial match passes the chosen guards, and the work that this took."""
    work = 0
    while chosen != 0:
        code = guards[lowest_bit(chosen)].code
        chosen &= chosen - 1
        work += 1 if code.only_compares else code.stop - code.first
        if not holds(view.program, code, store, match, 0, view.stamp):
            return False, work
    return True, work
