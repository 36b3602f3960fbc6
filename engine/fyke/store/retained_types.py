"""Report each type that the retention names and the graph has never held.

It is most likely misspelt, and then the edges that were meant have another retention, or none.
"""

import difflib
from collections.abc import Sequence

from fyke.problems import ProblemCode, Problems
from fyke.spans import Spans, text_of

_CODE = ProblemCode.UNKNOWN_RETAINED_TYPE


class RetainedTypes:
    """Call `check` when the retention changes, and after each batch while some are `unknown`."""

    def __init__(self) -> None:
        self.unknown: set[str] = set()
        self._checked: object = None

    def check(self, retention: Spans, held: Sequence[str] | None, problems: Problems) -> None:
        """`held` has the types that the graph has ever held, or is None if they are too many."""
        if self._checked == (checked := (retention, held, problems)):
            return
        self._checked = checked
        self.unknown = set() if held is None else retention.by_type.keys() - held
        for code, kind in problems.keyed():
            if code is _CODE and kind not in self.unknown:
                problems.clear(_CODE, kind)
        for kind in sorted(self.unknown):
            problems.hold(_CODE, _message(kind, retention, held or ()), key=kind)


def _message(kind: str, retention: Spans, held: Sequence[str]) -> str:
    others = {name.casefold(): name for name in held if name not in retention.by_type}
    near = difflib.get_close_matches(kind.casefold(), others, n=1)
    return (
        f"the retention of {text_of(retention.of(kind))} is for the type {kind!r}, which the graph "
        f"has never held{f'; it has {others[near[0]]!r}' if near else ''}; unless such edges are "
        "yet to come, correct the type in --retain"
    )
