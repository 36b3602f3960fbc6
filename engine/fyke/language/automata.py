"""Compile a path expression to a small nondeterministic automaton.

States are numbered from 0, and a move leads to one of them or to `ARRIVED`. A move that takes no
edge is kept as a move, so the automaton is linear in the expression with its ranges written out.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

from fyke import limits
from fyke.errors import QueryError
from fyke.language.effort import spend
from fyke.language.paths import Chain, Choice, Hop, Path, Repeat, Visit

ARRIVED = -1

_Moves: TypeAlias = dict[tuple[Hop | Visit, int], None]  # A set that keeps its order.


@dataclass
class State:
    # Each move is a letter, or None for none, and the state that it leads to.
    moves: list[tuple[Hop | Visit | None, int]] = field(default_factory=list)
    # The most edges that a walk may take from this state before it has left for another.
    cap: int | None = None
    # States on a common cycle share a stage. Any other move leads to a lower stage.
    stage: int = 0


@dataclass(frozen=True)
class Automaton:
    states: list[State]
    start: int


def compile_path(path: Path, *, capped: bool, most_states: int | None = None) -> Automaton:
    """Raises `QueryError` if the automaton needs more than `most_states`.

    With `capped`, a range of one letter such as `:T*1..9` is one state with a cap, not nine states.
    """
    # A simulation is held to its limit with caps. Comparing its paths, and finding a witness, write
    # the ranges out. Twice the limit leaves room for the longest range.
    builder = _Builder(most_states or 2 * limits.MAX_PATH_STATES)
    start = builder.add(path, ARRIVED, capped=capped, stage=None)
    return Automaton(builder.states, start)


def moves_between(first: Visit, path: Path, last: Visit) -> list[tuple[int, Hop | Visit, int]]:
    """The moves of a smaller automaton for `first path last`, from state 0 to state 1.

    Every move has a letter, and states with equivalent moves are merged.
    """
    automaton = compile_path(path, capped=False)
    begin, end = len(automaton.states), len(automaton.states) + 1

    def moves_from(state: int) -> _Moves:
        found: _Moves = {}
        nearby = [state]
        for near in nearby:
            spend(2 + (0 if near == ARRIVED else 2 * len(automaton.states[near].moves)))
            for letter, then in [(last, end)] if near == ARRIVED else automaton.states[near].moves:
                if letter is not None:
                    found[letter, then] = None
                elif then not in nearby:
                    nearby.append(then)
        return found

    moves: dict[int, _Moves] = {begin: {(first, automaton.start): None}, end: {}}
    due = [automaton.start]
    for state in due:
        if state not in moves:
            moves[state] = moves_from(state)
            due += [then for _, then in moves[state]]

    number, count = {state: min(place, 2) for place, state in enumerate(moves)}, 0
    while count != (count := max(number.values())):
        kinds: dict[object, int] = {}
        spend(sum(map(len, moves.values())))
        number = {
            state: kinds.setdefault(
                (number[state], frozenset((letter, number[then]) for letter, then in outgoing)),
                len(kinds),
            )
            for state, outgoing in moves.items()
        }
    merged = ((number[state], move[0], number[move[1]]) for state in moves for move in moves[state])
    return list(dict.fromkeys(merged))


class _Builder:
    """Builds from the end backward: each part goes in front of the state that follows it."""

    def __init__(self, most_states: int) -> None:
        self.states: list[State] = []
        self._most_states = most_states

    def state(self, moves: list[tuple[Hop | Visit | None, int]], stage: int | None) -> int:
        if len(self.states) == self._most_states:
            raise QueryError(
                f"a path needs more than {self._most_states} states; shorten its ranges"
            )
        spend(1 + len(moves))
        self.states.append(State(moves, stage=len(self.states) if stage is None else stage))
        return len(self.states) - 1

    def add(self, path: Path, then: int, *, capped: bool, stage: int | None) -> int:
        match path:
            case Hop() | Visit():
                return self.state([(path, then)], stage)
            case Chain(parts):
                for part in reversed(parts):
                    then = self.add(part, then, capped=capped, stage=stage)
                return then
            case Choice(parts):
                return self.state([self._move(part, then, capped, stage) for part in parts], stage)
            case Repeat():
                return self._repeat(path, then, capped, stage)

    def _move(
        self, path: Path, then: int, capped: bool, stage: int | None
    ) -> tuple[Hop | Visit | None, int]:
        if isinstance(path, Hop | Visit):
            return path, then
        return None, self.add(path, then, capped=capped, stage=stage)

    def _repeat(self, path: Repeat, then: int, capped: bool, stage: int | None) -> int:
        part, least, most = path.part, path.least, path.most
        if most == 0:
            return self.state([(None, then)], stage)
        # The range's last required round and all its optional ones come first.
        rounds = None if most is None else most - max(least, 1) + 1
        if isinstance(part, Hop) and capped and (rounds is None or rounds > 1):
            start = self.state([(part, then), (part, len(self.states))], stage)
            self.states[start].cap = rounds
        elif rounds is None:
            again = self.state([(None, then)], stage)
            start = self.add(part, again, capped=False, stage=self.states[again].stage)
            self.states[again].moves.append((None, start))
        else:
            start = self.add(part, then, capped=capped, stage=stage)
            for _ in range(rounds - 1):
                optional = self.state([(None, then), (None, start)], stage)
                start = self.add(part, optional, capped=capped, stage=stage)
        for _ in range(least - 1):
            start = self.add(part, start, capped=capped, stage=stage)
        return start if least > 0 else self.state([(None, then), (None, start)], stage)
