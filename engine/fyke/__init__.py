"""Continuous queries for graphs that change. Start at `Engine`."""

import importlib
from typing import TYPE_CHECKING, Any

from fyke.errors import (
    EventError,
    FykeError,
    ProblemWarning,
    QueryConflictError,
    QueryError,
    QueryLimitError,
    QuerySuspendedError,
    QueryWarning,
    RetentionError,
    SnapshotError,
    UnknownQueryError,
    UnknownRowError,
)
from fyke.problems import Problem, ProblemCode

if TYPE_CHECKING:
    from fyke.analysis.containment import compare
    from fyke.core import warm_up
    from fyke.definition import Definition
    from fyke.engine import Engine
    from fyke.events import EventBatch
    from fyke.notebooks.frames import from_frame
    from fyke.notebooks.graphs import from_networkx
    from fyke.notebooks.summaries import TimeLimitError, summarise
    from fyke.rows import Change
    from fyke.witness import Witness

__version__ = "0.1.0"
__all__ = [
    "Change",
    "Definition",
    "Engine",
    "EventBatch",
    "EventError",
    "FykeError",
    "Problem",
    "ProblemCode",
    "ProblemWarning",
    "QueryConflictError",
    "QueryError",
    "QueryLimitError",
    "QuerySuspendedError",
    "QueryWarning",
    "RetentionError",
    "SnapshotError",
    "TimeLimitError",
    "UnknownQueryError",
    "UnknownRowError",
    "Witness",
    "compare",
    "from_frame",
    "from_networkx",
    "summarise",
    "warm_up",
]

# These load on first use, so that a client does not wait for numba and pydantic to be imported.
_HOMES = {
    "Change": "fyke.rows",
    "Definition": "fyke.definition",
    "Engine": "fyke.engine",
    "EventBatch": "fyke.events",
    "TimeLimitError": "fyke.notebooks.summaries",
    "Witness": "fyke.witness",
    "compare": "fyke.analysis.containment",
    "from_frame": "fyke.notebooks.frames",
    "from_networkx": "fyke.notebooks.graphs",
    "summarise": "fyke.notebooks.summaries",
    "warm_up": "fyke.core",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fyke' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return globals()[name]
