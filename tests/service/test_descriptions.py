"""A scrape or a listing of many queries shares the sequencer."""

import asyncio
from contextlib import closing

from fyke import Definition, Engine
from fyke_server.config.settings import Settings
from fyke_server.graph import service as module
from fyke_server.graph.sequencer import Sequencer
from fyke_server.graph.snapshotter import Housekeeper
from fyke_server.graph.state import State
from fyke_server.storage.history import History
from fyke_server.storage.log import Log
from tests.service.samples import EDGES


async def test_other_work_gets_a_turn_whenever_describing_has_had_its_time(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_DESCRIBING_SECONDS", 0)
    settings, history, definition = Settings(), History(10**6), Definition(query=EDGES)
    service = module.Service(settings, Sequencer(), history, [], [], Housekeeper(settings))

    def sequence():
        with closing(Log(tmp_path / "log.sqlite")) as log:
            state = State(Engine(), log, history)
            for name in "abc":
                state.install(name, definition, state.engine.prepare(definition))
            service.sequencer.run(state)

    running = asyncio.create_task(asyncio.to_thread(sequence))
    names = []
    try:
        async for description in service.descriptions():
            names.append(description.info.name)
            if names == ["a"]:
                await service.drop("b")
    finally:
        service.sequencer.stop()
        await running
    assert names == ["a", "c"]
