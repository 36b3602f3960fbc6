"""A scrape or a listing of many queries shares the sequencer."""

from fyke_server.definition import Definition
from fyke_server.graph import service as module
from tests.service.samples import EDGES
from tests.support.machines import local_service


async def test_other_work_gets_a_turn_whenever_describing_has_had_its_time(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_DESCRIBING_SECONDS", 0)
    names = []
    async with local_service(tmp_path) as service:
        for name in "abc":
            await service.register(name, Definition(query=EDGES), may_replace=False)
        async for description in service.descriptions():
            names.append(description.info.name)
            if names == ["a"]:
                await service.drop("b")
    assert names == ["a", "c"]
