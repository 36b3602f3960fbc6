"""Report the fields that a mapping names and no record has had, and its rules that made nothing.

Whatever reads with one mapping into one list of problems keeps one tally: the files of a command,
the partitions of a source across its reconnections, or the requests to a graph.
"""

import threading
from collections import Counter
from weakref import WeakKeyDictionary

from fyke.problems import ProblemCode, Problems

_Key = tuple[ProblemCode, str, str]  # With the mapping's name, and the field or the rule.

# A stream has no end to wait for, so it is judged after this many records. A rule may be rare.
_PATIENCE = {ProblemCode.MISSING_FIELD: 10, ProblemCode.IDLE_RULE: 50}
_MESSAGES = {
    ProblemCode.MISSING_FIELD: "{} names the field {!r}, which no record has had; check its"
    " spelling against `fyke inspect`",
    ProblemCode.IDLE_RULE: "{} has made no event by its rule {}; check the rule's when, each and"
    " table against `fyke inspect`",
}
_tallies: WeakKeyDictionary[Problems, tuple[set[_Key], Counter[_Key], Counter[_Key]]]
_tallies, _lock = WeakKeyDictionary(), threading.Lock()


class Coverage:
    def __init__(self, problems: Problems | None = None, mapping: str = "") -> None:
        self.problems = Problems() if problems is None else problems
        self._name = f"the mapping {mapping!r}" if mapping else "the mapping"
        tally = _tallies.setdefault(self.problems, (set(), Counter(), Counter()))
        self._met, self._missed, self._unreported = tally

    def has_had(self, field: str) -> bool:
        return (ProblemCode.MISSING_FIELD, self._name, field) in self._met

    def note_field(self, field: str, records: int, *, had: bool) -> None:
        """`records` is how many should have had it, which no deletion need."""
        self._note((ProblemCode.MISSING_FIELD, self._name, field), records, had)

    def note_rule(self, rule: str, records: int, *, made: bool) -> None:
        self._note((ProblemCode.IDLE_RULE, self._name, rule), records, made)

    def finish(self) -> None:
        """The input has ended, so even one record is enough to judge by."""
        for key in list(self._unreported):
            self._report(key)

    def _note(self, key: _Key, records: int, is_met: bool) -> None:
        with _lock:
            if is_met:
                self._met.add(key)
                self._unreported.pop(key, None)
                self.problems.clear(key[0], key[1:])
            elif key not in self._met:
                self._missed[key] += records
                self._unreported[key] += records
                if self._missed[key] >= _PATIENCE[key[0]]:
                    self._report(key)

    def _report(self, key: _Key) -> None:
        message = _MESSAGES[key[0]].format(*key[1:])
        self.problems.report(key[0], message, count=self._unreported.pop(key), key=key[1:])
