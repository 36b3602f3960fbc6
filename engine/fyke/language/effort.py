"""Count the work of planning a query, so that a query that needs too much can be stopped.

A short text can stand for much: a parameter that is used many times, or a condition that is
repeated for each length of a path. A unit of this work takes about a microsecond.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from fyke import limits
from fyke.errors import QueryError

_UNITS_PER_CHECK = 5000


@dataclass
class _Effort:
    check: Callable[[], None]
    units: int = 0  # Since the last check.


_effort: ContextVar[_Effort] = ContextVar("effort")


def spend(units: int) -> None:
    if (effort := _effort.get(None)) is not None:
        effort.units += units
        while effort.units >= _UNITS_PER_CHECK:
            effort.units -= _UNITS_PER_CHECK
            effort.check()


@contextmanager
def checked_by(check: Callable[[], None]) -> Iterator[None]:
    """Call `check`, which may raise, after every few milliseconds of work in the block."""
    token = _effort.set(_Effort(check))
    try:
        yield
    except RecursionError:
        raise QueryError("the query is too deeply nested to plan; split it into several") from None
    finally:
        _effort.reset(token)


def bounded() -> AbstractContextManager[None]:
    """Refuse a block that spends too much. Work is counted, not timed, so restarts agree."""
    checks = itertools.count(1)

    def check() -> None:
        if next(checks) * _UNITS_PER_CHECK > limits.MAX_PLANNING_WORK:
            raise QueryError(
                "the query is too large to plan; shorten its ranges, use long parameters less "
                "often, or split it into several"
            )

    return checked_by(check)
