"""The example that goes from Kafka to a WebSocket. CI also runs it on a larger file."""

import random
from itertools import permutations

from tests.cli.commands import script


def test_cycles_produced_into_kafka_reach_a_subscriber_and_leave_again(kafka, tmp_path):
    chance = random.Random(1)
    # So few nodes that there are loops, and pairs that are rated again.
    pairs = [(chance.randrange(25), chance.randrange(25)) for _ in range(300)]
    path = tmp_path / "ratings.csv"
    path.write_text(
        "".join(f"{a},{b},{chance.randint(-9, 9)},{chance.uniform(1e9, 1.1e9)}\n" for a, b in pairs)
    )
    edges = set(pairs)
    cycles = sum({(a, b), (b, c), (c, a)} <= edges for a, b, c in permutations(range(25), 3))
    # The mock cluster cannot create a topic on request.
    topic = [] if kafka.real else ["--topic", kafka.topic()]

    result = script("examples/kafka_cycles.py", path, "--kafka", kafka.address, *topic)

    assert result.returncode == 0, result.stderr
    inserted, deleted = result.stdout.splitlines()
    assert f"has {cycles:,} rows" in inserted
    assert "has 0 rows" in deleted
