"""A sink that must read its query's keys again after a restart."""

from contextlib import closing

from fyke import Definition, Engine, EventBatch, QueryLimitError
from fyke.runtime.query import RowReader
from fyke_server.config.settings import Settings, Sink
from fyke_server.graph.recovery import recover
from fyke_server.storage.entries import Delivery
from fyke_server.storage.history import History
from tests.service.samples import EDGES, edge


def test_keys_that_are_past_a_budget_fail_the_sink_and_not_the_start(tmp_path, monkeypatch):
    def refuse(*_):
        raise QueryLimitError("it is too much")

    sinks = Sink(name="alerts", topic="a", on_enter=True), Sink(name="all", topic="b")
    settings = Settings(data=tmp_path, sinks=sinks)
    definition = Definition(query=EDGES, sinks=["alerts", "all"])
    with closing((state := recover(Engine(), History(10**6), settings)).log):
        state.install("q", definition, state.engine.prepare(definition))
        state.deliver([Delivery(EventBatch.from_objects([edge(1, 2)]))])
    monkeypatch.setattr(RowReader, "read", refuse)
    with closing((state := recover(Engine(), History(10**6), settings)).log):
        state.deliver([Delivery(EventBatch.from_objects([edge(2, 3)]))])
        accounts = state.sinks.outbox.accounts()
        assert "it is too much" in accounts["alerts"].failure
        assert [accounts[name].records for name in ("alerts", "all")] == [1, 2]
