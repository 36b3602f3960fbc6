"""Turn changes into alerts, as the service does for a subscriber with `on=enter`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby

from fyke import Change, Engine

Case = tuple[str, ...]  # A query's name, and then the values of its key.


def engine_with(queries: dict[str, dict]) -> Engine:
    engine = Engine()
    for name, definition in queries.items():
        engine.register(name, **definition)
    return engine


def alerts(queries: dict[str, dict], changes: Iterable[Change]) -> Iterator[tuple[Case, Change]]:
    """Each change by which a key goes from no rows to some. A step's changes must be together."""
    rows: Counter[Case] = Counter()
    for _, step in groupby(changes, lambda change: change.seq):
        # Additions first, so that a key whose row is replaced does not seem to enter again.
        for change in sorted(step, key=lambda change: -change.diff):
            case = (change.query, *(change.row[column] for column in queries[change.query]["key"]))
            if change.diff > 0 and not rows[case]:
                yield case, change
            rows[case] += change.diff
