"""A benchmark must time the things that it names. No test here depends on how long they take."""

from benchmarks import updates
from benchmarks.graphs import Workload, power_law


def test_a_large_step_is_timed_apart_with_and_without_starting_afresh(monkeypatch):
    monkeypatch.setattr(updates, "SHARES", [0.1])
    curves = updates.large_steps(Workload.load(power_law(1000)), {"query": "CALL scc()"})
    assert curves["fyke"] != curves["update"]
