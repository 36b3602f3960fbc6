"""A benchmark must time the things that it names. No test here depends on how long they take."""

from benchmarks import updates
from benchmarks.graphs import Workload, power_law
from fyke.matchers import stepwise


def test_a_large_step_is_timed_with_and_without_recomputing(monkeypatch):
    monkeypatch.setattr(updates, "SHARES", [0.5])
    monkeypatch.setattr(stepwise, "LEAST_WORK", 0)  # Or so small a graph is always repaired.
    timed, recomputed = updates.timed, {}

    def with_fixed_seconds(engine, events):
        for name in timed(engine, events):
            recomputed[name] = updates.matcher_of(engine, name).rebuilds > 0
        return {"fyke": 2, "update": 6, "recompute": 4}

    monkeypatch.setattr(updates, "timed", with_fixed_seconds)
    curves = updates.large_steps(Workload.load(power_law(1000)), {"query": "CALL scc()"})
    assert recomputed == {"fyke": True, "update": False, "recompute": True}
    assert curves == {"fyke": [0.5], "update": [1.5]}
