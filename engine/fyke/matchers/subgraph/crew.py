"""Share one pattern's changes among threads. With no index, each change can be searched alone.

Each hand claims a few changes at a time, and works until it is out of them or must pause.
Invariant: matches are passed on in the order of their changes, just as one thread finds them. Those
of a change after the earliest unfinished one wait, and a hand with too many waiting stands still.
One that fails waits likewise, until the others have finished the changes before its own.
"""

from contextvars import copy_context

import numpy as np

from fyke import limits
from fyke.matchers.subgraph.runner import Runner
from fyke.native.machine import INT_MAX
from fyke.runtime.metering import Position, position_in_log, watch
from fyke.runtime.workers import WorkerPool
from fyke.views.matches import Found, Matches


class _Hand:
    def __init__(self, runner: Runner, width: int) -> None:
        self.runner, self.matches, self.stop, self.is_done = runner, Matches(), 0, False
        self.found, self.elements = np.empty(0, Found), np.empty((0, width), np.int32)
        self.failure: Exception | None = None

    def work(self) -> None:
        copy_context().run(self._work)  # The caller's thread takes a hand too.

    def _position(self) -> Position:
        return position_in_log(self.runner.store, self.runner.at_hand, self)

    def _work(self) -> None:
        matches = self.matches
        matches.make_room()
        watch(matches, self._position)
        try:
            self.is_done = self.runner.advance(self.stop, matches)
        except Exception as error:
            self.failure = error
        width = self.elements.shape[1]
        if count := len(matches.elements) // width:  # A failure may have left half a match.
            elements = matches.elements.array()[: count * width].reshape(count, width)
            self.found = np.concatenate([self.found, matches.found.array()[:count]])
            self.elements = np.concatenate([self.elements, elements])

    @property
    def at_hand(self) -> int:
        return INT_MAX if self.is_done else self.runner.walk.at_hand

    def hand_over(self, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Its matches of the changes up to the one after this stamp."""
        count = int(np.count_nonzero(_before_change(self.found) <= last))
        found, self.found = np.split(self.found, [count])
        elements, self.elements = np.split(self.elements, [count])
        return found, elements


def _before_change(found: np.ndarray) -> np.ndarray:
    stamps: np.ndarray = found["stamp"].astype(np.int64) - (found["diff"] > 0)
    return stamps


class Crew:
    def __init__(self, runner: Runner, team: WorkerPool, width: int) -> None:
        self._team, self._width = team, width
        self.twins = [runner.twin() for _ in range(team.size - 1)]
        self._hands = [_Hand(each, width) for each in (runner, *self.twins)]
        self.at_hand = 0

    def start(self, stamp: int) -> None:
        self._hands[0].runner.start(stamp, limits.CHANGES_PER_CLAIM)
        self.at_hand = stamp
        for twin in self.twins:
            twin.begun_at = twin.walk.at_hand = stamp
            twin.index.view.verdicts.words.clear()  # It may have missed some changes.
        for hand in self._hands:
            hand.is_done = False

    def advance(self, stop: int, matches: Matches) -> bool:
        hands, most = self._hands, limits.MATCHES_PER_SLICE
        able = [own for own in hands if not (own.is_done or own.failure or len(own.found) >= most)]
        for hand in able:
            hand.stop, hand.matches.wanted = stop, matches.wanted
        self._team.run([hand.work for hand in able])
        for hand in able:
            own = hand.matches
            matches.positive = min(matches.positive + own.positive, INT_MAX)
            matches.negative = min(matches.negative + own.negative, INT_MAX)
            own.positive = own.negative = 0
        for twin in self.twins:  # The plan is judged by the work of all.
            hands[0].runner.take_over_work(twin)
        last = min(hands, key=lambda hand: hand.at_hand)
        # Work is charged to the step at hand, so only that of its own hand counts.
        matches.work_left = last.matches.work_left if last in able else matches.work_left
        self.at_hand = last.runner.walk.at_hand
        if any(len(hand.found) for hand in hands):
            self._pass_on(last.at_hand, matches)
        if last.failure:
            raise last.failure
        return last.is_done

    def _pass_on(self, last: int, matches: Matches) -> None:
        ready = [hand.hand_over(last) for hand in self._hands]
        found, elements = map(np.concatenate, zip(*ready, strict=True))
        found["start"] = self._width * np.arange(len(found))
        ordered = np.empty(len(found), Found)  # Joining arrays drops the padding of their records.
        ordered[:] = found[np.argsort(_before_change(found), kind="stable")]
        matches.found.assign(ordered)
        matches.elements.assign(elements)
