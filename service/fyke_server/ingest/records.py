"""Records as a topic or a file has them, before anything is known of their content."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Records:
    """Some records of one place. A topic's also have keys and times."""

    origin: str
    numbers: Sequence[int]  # Lines or offsets.
    values: Sequence[bytes | None]
    topic: str | None = None
    keys: Sequence[bytes | None] = ()
    times: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.values)

    def part(self, start: int, stop: int) -> "Records":
        rows = slice(start, stop)
        numbers, values = self.numbers[rows], self.values[rows]
        return Records(self.origin, numbers, values, self.topic, self.keys[rows], self.times[rows])

    def context(self, wanted: set[str]) -> dict[str, Sequence[Any]]:
        """The fields that only a topic's records have, as far as they are `wanted`."""
        found: dict[str, Sequence[Any]] = {"$timestamp": self.times}
        found["$topic"] = [self.topic] * len(self)
        if "$key" in wanted:
            found["$key"] = [key and key.decode(errors="backslashreplace") for key in self.keys]
        return {name: found[name] for name in wanted & found.keys()} if self.topic else {}
