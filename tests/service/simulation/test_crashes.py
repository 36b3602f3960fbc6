"""One seed plays a server's life: crashes at writes, failed writes, repeats and reconnects."""

import random

import pytest

from fyke import limits
from tests.engine.histories import seeded
from tests.service.simulation.faults import Faults
from tests.service.simulation.world import World

ACTIONS = {
    World.deliver: 10,
    World.register: 3,
    World.subscribe: 3,
    World.receive: 3,
    World.save: 3,
    World.amend: 2,
    World.drop: 0.5,
    World.restart: 0.5,
}


def play(seed, folder):
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(limits, "ELEMENTS_PER_PART", 8)
        rng = random.Random(seed)
        world = World(rng, Faults(rng, monkeypatch), folder)
        for action in rng.choices(list(ACTIONS), list(ACTIONS.values()), k=60):
            action(world)
        world.check()
        world.restart()
        world.check()
        world.state.log.close()
    return world.faults.count


@seeded
def test_nothing_acknowledged_is_lost_and_every_change_comes_once(seed, tmp_path):
    play(seed, tmp_path)


def test_the_seeds_reach_every_kind_of_fault(tmp_path_factory):
    met, seeds = set(), iter(range(1000, 1200))
    while len(met) < 10:
        met |= set(+play(next(seeds), tmp_path_factory.mktemp("world")))
    assert {"crash after a snapshot's renaming", "damaged snapshot", "suspension"} <= met
