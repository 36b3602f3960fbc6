"""What the generators share.

A stream covers a fixed time, so a longer one has more members, each as busy, and fuller windows.
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass, field

from examples.jobs.alerts import Case

SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000
START = 1_735_689_600_000  # 2025-01-01
SHORTEST = 2000  # Events. Fewer leave no room for one of each case and near miss.


@dataclass
class Stream:
    events: list[dict] = field(default_factory=list)
    cases: list[Case] = field(default_factory=list)  # The alerts that the events should raise.

    def node(self, ts: int, node: str, *labels: str, **props: object) -> None:
        self.events.append({"node": node, "labels": labels, "props": props, "ts": ts})

    def edge(self, ts: int, src: str, kind: str, dst: str, **props: object) -> None:
        ends = {"src": src, "type": kind, "dst": dst}
        self.events.append({**ends, "id": f"e{len(self.events)}", "ts": ts, "props": props})

    def sort(self) -> None:
        self.events.sort(key=lambda event: event["ts"])


class Draws(random.Random):
    def skewed(self, size: int, skew: float = 2) -> int:
        """A rank below `size`. Its chance falls as a power law, more steeply with more `skew`."""
        return int(size * self.random() ** skew)

    def times(self, count: int, span: int) -> list[int]:
        return sorted(START + 1 + int(span * self.random()) for _ in range(count))

    def cast(self, size: int) -> Iterator[int]:
        """Ranks from the quieter three quarters, each once, to play parts in planted cases."""
        return iter(self.sample(range(size // 4, size), size - size // 4))

    def plots(self, length: int, span: int, kinds: list[str]) -> Iterator[tuple[int, str]]:
        """A start and a kind for each planted story: all the kinds, once in 10,000 events."""
        for kind in kinds * max(1, length // 10_000):
            yield START + self.randrange(span // 10, span * 7 // 10), kind
