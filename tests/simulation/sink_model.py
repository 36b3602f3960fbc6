"""What one name's two sinks may be sent, and a search for a history that explains their records.

The clients cannot tell at which step exactly a registration took effect, at which earlier step its
first rows were read, or when a query was suspended or resumed. So the model has a move for each
possibility, and each move says which records it sends. The records that arrived are right if some
series of moves sends just those, and ends with the last query running at the last step.
"""

import json
from collections import Counter
from typing import NamedTuple

from tests.simulation.model import ALERTS, key_of, text


class _State(NamedTuple):
    seq: int = 0
    version: int = 0  # An index into the name's versions.
    changes_read: int = 0  # How many of each sink's records are explained.
    alerts_read: int = 0
    # While the query is suspended or leaves a sink out, the last step that each sink has had.
    changes_paused: int | None = None
    alerts_paused: int | None = None
    alerted: tuple | None = None  # The rule and the step of the rows whose keys have alerted.


class _MismatchError(Exception):
    """A move would send something other than what came next."""


class SinkModel:
    def __init__(self, model, name, suspensions, changes, alerts):
        self._model, self._name, self._versions = model, name, model.versions[name]
        self._suspensions, self._changes, self._alerts = suspensions, changes, alerts

    def check(self):
        goal = self._model.last_seq, len(self._versions) - 1, len(self._changes), len(self._alerts)
        seen, unexplored, mismatches = {_State()}, [_State()], []
        while unexplored:
            state = unexplored.pop()
            if state[:4] == goal and state.changes_paused is None:
                return
            for move, *arguments in self._moves(state):
                try:
                    if (after := move(state, *arguments)) not in seen:
                        seen.add(after)
                        unexplored.append(after)
                except _MismatchError as mismatch:
                    mismatches.append((state, f"{move.__name__}{arguments}: {mismatch}"))
        best = max(seen, key=lambda state: (state.changes_read + state.alerts_read, state.seq))
        raise AssertionError(
            "\n".join(
                [
                    f"no history explains the sinks' records of {self._name!r} past {best}",
                    f"versions: {self._versions[best.version :][:2]}",
                    f"next changes: {self._changes[best.changes_read :][:4]}",
                    f"next alerts: {self._alerts[best.alerts_read :][:4]}",
                    *(line for state, line in mismatches if state == best),
                ]
            )
        )

    def _moves(self, state):
        version, *later = self._versions[state.version :]
        is_patch = bool(later) and later[0].query_id == version.query_id
        if state.seq < (later[0].latest if later else self._model.last_seq):
            yield self._step, is_patch and later[0].latest == state.seq + 1
        may_suspend = (self._name, state.seq) in self._suspensions
        if later and not is_patch and later[0].earliest <= state.seq:
            if later[0].rule is None:
                yield (self._drop,)
            else:
                for first in range(later[0].built_from, state.seq + 1):
                    yield self._register, first
                if may_suspend:
                    yield (self._register_suspended,)
        if state.changes_paused is not None:
            for first in range(state.changes_paused, state.seq + 1):
                yield self._start, first
        elif version.rule and may_suspend:
            yield (self._suspend,)

    # The moves.

    def _step(self, state, is_patch):
        if is_patch and state.changes_paused is None and state.alerts_paused is not None:
            old, new = (each.rule for each in self._versions[state.version :][:2])
            if ALERTS in new.sinks:  # It goes on from the old rows, with the new key.
                state = self._start_alerts(state, state.seq, old._replace(key=new.key))
        state = state._replace(seq=state.seq + 1, version=state.version + is_patch)
        if (rule := self._versions[state.version].rule) is None:
            return state
        if state.changes_paused is not None:
            return self._with_alerts_paused(state, state.changes_paused)
        state = self._read_step(state, state.seq)
        if ALERTS not in rule.sinks:
            return _left_out(state)
        return self._read_entering(state, state.seq)._replace(alerted=(rule, state.seq))

    def _suspend(self, state):
        state = self._read_ending(state, "suspended")._replace(changes_paused=state.seq)
        return self._with_alerts_paused(state, state.seq)

    def _drop(self, state):
        state = self._read_ending(state, "dropped")
        return _State(state.seq, state.version + 1, state.changes_read, state.alerts_read)

    def _register(self, state, first):
        state = self._read_ending(state, "replaced")
        return self._start(state._replace(version=state.version + 1), first)

    def _register_suspended(self, state):
        """A cluster cannot refuse a logged registration, so it suspends what it cannot build."""
        state = self._read_ending(state, "replaced")._replace(version=state.version + 1)
        if state.changes_paused is None:
            state = state._replace(changes_paused=state.seq)
        return self._with_alerts_paused(state, state.seq)

    def _start(self, state, first):
        """Start or resume a query, whose first rows were read at the step `first`."""
        query_id, rule, *_ = self._versions[state.version]
        if gap := _gap(state.changes_paused, first):
            state = self._read(state, "changes", [gap])
        rows = self._model.rows(self._model.rule(self._name, query_id, first), first)
        snapshot = {"type": "snapshot", "seq": first, "diff": 1}
        state = self._read(state, "changes", [snapshot | {"row": row} for row in rows.elements()])
        for seq in range(first + 1, state.seq + 1):
            state = self._read_step(state, seq)
        state = self._start_alerts(state, first, rule) if ALERTS in rule.sinks else _left_out(state)
        return state._replace(changes_paused=None)

    # Their parts.

    def _start_alerts(self, state, first, rule):
        paused = state.changes_paused if state.alerts_paused is None else state.alerts_paused
        if gap := _gap(paused, state.seq):
            state = self._read(state, "alerts", [gap])
        if state.alerted:  # Keys are compared on the columns that the old and new ones share.
            columns = [c for c in rule.key_columns if c in state.alerted[0].key_columns]
            state = self._read_new_keys(state, rule, columns, self._model.rows(*state.alerted))
        elif state.alerts_paused is not None:  # It never ran for this sink, so all keys are new.
            state = self._read_new_keys(state, rule, rule.key_columns, [])
        else:  # The first rows of a new name do not alert.
            for seq in range(first + 1, state.seq + 1):
                state = self._read_entering(state, seq)
        return state._replace(alerts_paused=None, alerted=(rule, state.seq))

    def _with_alerts_paused(self, state, seq):
        if ALERTS not in self._versions[state.version].rule.sinks:
            return _left_out(state)
        return state._replace(alerts_paused=seq) if state.alerts_paused is None else state

    def _read_ending(self, state, reason):
        if state.changes_paused is not None or not self._versions[state.version].rule:
            return state
        return self._read(state, "changes", [{"type": "ended", "seq": state.seq, "reason": reason}])

    def _read_step(self, state, seq):
        changes = self._model.changes(self._name, self._versions[state.version].query_id, seq)
        return self._read(state, "changes", _change_records(seq, changes))

    def _read_entering(self, state, seq):
        """If a key gains several rows in the step in which it enters, each of them is sent."""
        model, query_id = self._model, self._versions[state.version].query_id
        columns = model.rule(self._name, query_id, seq).key_columns
        before = model.rows(model.rule(self._name, query_id, seq - 1), seq - 1)
        held = {key_of(row, columns) for row in before}
        changes = model.changes(self._name, query_id, seq)
        entering = {row: diff for row, diff in changes.items() if key_of(row, columns) not in held}
        return self._read(state, "alerts", _change_records(seq, entering))

    def _read_new_keys(self, state, rule, columns, before):
        """A query that starts sends one alert for each new key, with any of the key's rows."""
        seq = state.seq
        after, key = self._model.rows(rule, seq), rule.key_columns
        held = {key_of(row, columns) for row in before}
        new = {key_of(row, key) for row in after if key_of(row, columns) not in held}
        found = self._alerts[state.alerts_read :][: len(new)]
        rows = [row for record in found if (row := text(record.get("row"))) in after]
        if {key_of(row, key) for row in rows} != new:
            raise _MismatchError(f"expected alerts at {seq} for {sorted(new)}")
        return self._read(state, "alerts", _change_records(seq, dict.fromkeys(rows, 1)))

    def _read(self, state, sink, expected):
        """Pass over a sink's next records, which must have these fields, in any order."""
        if not expected:
            return state
        records, count = self._changes if sink == "changes" else self._alerts, f"{sink}_read"
        start, query_id = getattr(state, count), self._versions[state.version].query_id
        found = records[start : start + len(expected)]
        shown = (
            {field: text(r.get(field)) if field == "row" else r.get(field) for field in expected[0]}
            for r in found
            if r["query_id"] == query_id
        )
        if Counter(map(json.dumps, shown)) != Counter(map(json.dumps, expected)):
            raise _MismatchError(f"expected {sink} {expected}")
        return state._replace(**{count: start + len(expected)})


def _left_out(state):
    """An `enter` sink that the query no longer names keeps its keys, and is paused."""
    if state.alerted and state.alerts_paused is None:
        return state._replace(alerts_paused=state.alerted[1])
    return state


def _gap(paused, through):
    has_missed = paused is not None and paused < through
    return {"type": "gap", "from": paused + 1, "through": through} if has_missed else None


def _change_records(seq, changes):
    return [{"type": "change", "seq": seq, "diff": n, "row": row} for row, n in changes.items()]
