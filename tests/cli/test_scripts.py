"""The example and the count check, which CI also runs on larger files."""

import random
from itertools import permutations

import pytest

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


@pytest.mark.parametrize(("negative", "status"), [(2, 0), (1, 1)])
def test_the_count_check_fails_on_any_other_count(tmp_path, negative, status):
    (tmp_path / "tiny" / "queries").mkdir(parents=True)
    (tmp_path / "tiny" / "queries" / "edge.graph").write_text("v 0 0\nv 1 0\ne 0 1 0\n")
    (tmp_path / "tiny" / "graph.graph").write_text("v 0 0\nv 1 0\nv 2 0\n")
    (tmp_path / "tiny" / "stream.graph").write_text("e 0 1 0\ne 1 2 0\n-e 1 0 0\n")
    expected = tmp_path / "expected.tsv"
    expected.write_text(f"workload\tquery\tpositive\tnegative\ntiny\tedge\t4\t{negative}\n")

    result = script("benchmarks/workload_counts.py", tmp_path, expected)

    assert result.returncode == status, result.stderr
    assert f"tiny: {1 - status} of 1 queries agree" in result.stdout
