"""What one query may cost. None is no limit."""

from typing import NamedTuple

from fyke import limits


class Budget(NamedTuple):
    # Of one step: the matches that it touches, its units of search, and its processor time.
    rows: int | None = None
    work: int | None = None
    seconds: float | None = None
    memory: int | None = None  # Bytes, with the changes that one call has yet to return.
    marks: int = limits.MAX_PATH_MARKS  # It holds from a query's registration to its end.

    @property
    def out_of_memory(self) -> str:
        return f"the query needs more than {(self.memory or 0) / (1 << 20):,.6g} MiB"
