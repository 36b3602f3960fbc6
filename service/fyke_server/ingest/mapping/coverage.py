"""Report the fields that a mapping names but no record has, and the rules that make no event.

The counts belong to a `Problems` list, so all readers that report there share them: the files of a
command, the partitions of a source across its reconnections, or the requests to a graph.
"""

import threading
from weakref import WeakKeyDictionary

from fyke.problems import ProblemCode, Problems

_Key = tuple[ProblemCode, str, str]  # The problem, the mapping, and the field or rule.

# A stream never ends, so it is judged after this many records. A rule may well apply only rarely.
_THRESHOLDS = {ProblemCode.MISSING_FIELD: 10, ProblemCode.IDLE_RULE: 50}
_MESSAGES = {
    ProblemCode.MISSING_FIELD: "{} names the field {!r}, which no record has had; check its name",
    ProblemCode.IDLE_RULE: "{} has made no event by its rule {}; check its when, each and table",
}
# How many records have missed each field or rule. The count becomes None at the first that has it.
_misses: WeakKeyDictionary[Problems, dict[_Key, int | None]] = WeakKeyDictionary()
_lock = threading.Lock()


class Coverage:
    def __init__(self, problems: Problems | None = None, mapping: str = "") -> None:
        self.problems = problems or Problems()
        self._name = f"the mapping {mapping!r}" if mapping else "the mapping"
        self._missed = _misses.setdefault(self.problems, {})

    def has_had(self, field: str) -> bool:
        return self._missed.get((ProblemCode.MISSING_FIELD, self._name, field), 0) is None

    def note_field(self, field: str, records: int, *, had: bool) -> None:
        """`records` counts those that should have had the field, which deletions need not."""
        self._note((ProblemCode.MISSING_FIELD, self._name, field), records, had)

    def note_rule(self, rule: str, records: int, *, made: bool) -> None:
        self._note((ProblemCode.IDLE_RULE, self._name, rule), records, made)

    def finish(self) -> None:
        """Report every miss: the input has ended, so even one record is enough to judge by."""
        for key, count in self._missed.items():
            if count:
                self.problems.hold(key[0], _MESSAGES[key[0]].format(*key[1:]), count=count, key=key)

    def _note(self, key: _Key, records: int, is_met: bool) -> None:
        with _lock:
            before, threshold = self._missed.get(key, 0), _THRESHOLDS[key[0]]
            if before is not None and is_met:
                self._missed[key] = None
                self.problems.clear(key[0], key)
            elif before is not None:
                self._missed[key] = total = before + records
                new = records if before >= threshold else total * (total >= threshold)
                self.problems.report(key[0], _MESSAGES[key[0]].format(*key[1:]), count=new, key=key)
