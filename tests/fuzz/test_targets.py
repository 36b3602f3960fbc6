"""The fuzzer's targets, on their seeds and on a few seeded mutations of those."""

import random

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_reader_takes_or_refuses_its_input_and_nothing_fails(name, caplog):
    (target, seeds), rng = TARGETS[name], random.Random(1)
    for seed in rng.sample(list(seeds()), 25):
        target(seed)
        for _ in range(4):
            at = rng.randrange(len(seed))
            target(seed[:at] + rng.randbytes(rng.randrange(2)) + seed[at + 1 :])
    assert caplog.records == []
