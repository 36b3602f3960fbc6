"""Path expressions: regular expressions whose letters are edges to take and nodes to test."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

from fyke.language.syntax import Expression, Read, rewritten

# The ways to follow an edge, as bits.
FORWARD, BACKWARD = 1, 2
EITHER_WAY = FORWARD | BACKWARD

SUBJECT = ""  # The name of the one variable in a test's conditions.


@dataclass(frozen=True)
class Test:
    """The labels and conditions that one node or edge must pass. Tests compare by value."""

    # The element needs one name from each tuple. An edge has at most one tuple, of types.
    labels: tuple[tuple[str, ...], ...] = ()
    conditions: tuple[Expression, ...] = ()


@dataclass(frozen=True)
class Hop:
    test: Test
    ways: int = FORWARD


@dataclass(frozen=True)
class Visit:
    """A test of the node that a walk has reached. It takes no edge."""

    test: Test


@dataclass(frozen=True)
class Chain:
    parts: tuple["Path", ...]


@dataclass(frozen=True)
class Choice:
    parts: tuple["Path", ...]


@dataclass(frozen=True)
class Repeat:
    part: "Path"
    least: int
    most: int | None


Path: TypeAlias = Hop | Visit | Chain | Choice | Repeat


def about_subject(expression: Expression) -> Expression:
    """The same condition, with its one variable renamed to `SUBJECT`."""
    return rewritten(
        expression, lambda part: replace(part, variable=SUBJECT) if isinstance(part, Read) else None
    )


def tests_of(path: Path) -> Iterator[tuple[Test, bool]]:
    """Yield each test in a path, and whether it tests an edge."""
    match path:
        case Hop(test) | Visit(test):
            yield test, isinstance(path, Hop)
        case Repeat(part):
            yield from tests_of(part)
        case Chain(parts) | Choice(parts):
            for part in parts:
                yield from tests_of(part)


def opposite(ways: int) -> int:
    return ways if ways == EITHER_WAY else ways ^ EITHER_WAY


def reverse(path: Path) -> Path:
    """The path that describes the same walks, followed from their far ends."""
    match path:
        case Hop(test, ways):
            return Hop(test, opposite(ways))
        case Chain(parts):
            return Chain(tuple(map(reverse, reversed(parts))))
        case Choice(parts):
            return Choice(tuple(map(reverse, parts)))
        case Repeat(part, least, most):
            return Repeat(reverse(part), least, most)
    return path


def text_of(path: Path, *, grouped: bool = False) -> str:
    """A path as it could stand between `-/` and `/->`."""
    match path:
        case Hop(test, ways):
            names = [f":{name}" for names in test.labels for name in names] or ["-"]
            signs = [sign for way, sign in ((FORWARD, ""), (BACKWARD, "<")) if ways & way]
            parts = [f"{sign}{name}{_conditions(test)}" for sign in signs for name in names]
            return parts[0] if len(parts) == 1 else f"[{' | '.join(parts)}]"
        case Visit(test):
            labels = "".join(":" + "|".join(names) for names in test.labels)
            return f"({labels}{_conditions(test)})"
        case Repeat(part, least, most):
            usual = {(0, None): "*", (1, None): "+", (0, 1): "?"}
            sign = usual.get((least, most), f"*{least}..{'' if most is None else most}")
            text = text_of(part, grouped=True) + sign
        case Chain(chained):
            text = " ".join(text_of(part, grouped=isinstance(part, Choice)) for part in chained)
        case Choice(choices):
            text = " | ".join(map(text_of, choices))
    return f"[{text}]" if grouped else text


def _conditions(test: Test) -> str:
    return (
        f"{{{', '.join(condition.place.text for condition in test.conditions)}}}"
        if test.conditions
        else ""
    )
