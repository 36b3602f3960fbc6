"""A random query with events under which its result changes, and the twin's results."""

import contextlib
import random

from tests.engine.histories import differences, history
from tests.engine.queries.streams import stream
from tests.naive.language.interpreter import TooMuchWorkError
from tests.naive.language.values import UnsettledError


def scenario(make, seed, steps=30, also=None):
    """A query, events under which its result changes several times, and those results."""
    rng = random.Random(seed)
    while True:
        query, events = make(rng), stream(rng, steps)
        with contextlib.suppress(UnsettledError, TooMuchWorkError):
            results = history(query, events)
            if len(differences(results)) >= 3 and (also is None or also(query, events, results)):
                return rng, query, events, results


@contextlib.contextmanager
def reported(seed, query):
    """Add the seed and the query to any failure, a refusal too."""
    try:
        yield
    except Exception as error:
        fields = query.definition()
        error.add_note(f"seed {seed!r}:\n{fields.pop('query')}\n{fields}")
        raise
