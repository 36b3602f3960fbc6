"""A single server and a cluster, in virtual time, through the faults that each seed draws.

FYKE_TEST_SEEDS sets how many seeds are played. FYKE_TEST_SEED replays just one, with its trace.
"""

import os
import uuid
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from fyke_server.graph.alert_keys import StoredKeys
from fyke_server.hosts.cluster.broker import Topics
from tests.simulation.deployments import Cluster, SingleServer
from tests.simulation.world import simulate

ONLY_SEED = os.environ.get("FYKE_TEST_SEED")
SEEDS = [int(ONLY_SEED)] if ONLY_SEED else range(int(os.environ.get("FYKE_TEST_SEEDS", "8")))
# A test that looks for something rare goes through the seeds until it has found it, up to this.
MOST_SEEDS = 100

_ANYWHERE = [
    "registration",
    "replacement",
    "drop",
    *(f"patch of {part}" for part in ("query", "least", "window_ms", "key", "sinks")),
    "repeated request",
    "kill",
    "stop",
    "damaged snapshot",
    "file crash inside a file",
    "logged query_suspended",
    "logged query_resumed",
    "gap record to changes",
    "gap record to alerts",
    "ended record to changes",
    "repeated record",
    "record past a refused one to changes",
    "record past a refused one to alerts",
    "retry of parked records",
    "subscriber told cursor_expired",
    "subscriber told query_dropped",
    "subscriber told query_replaced",
    "subscriber told query_suspended",
]
MUST_REACH = {
    SingleServer: [
        *_ANYWHERE,
        "crash before a commit",
        "crash after a commit",
        "file crash before a file's renaming",
        "file crash after a file's renaming",
        "disk failure before a commit",
        "disk failure before a file's renaming",
    ],
    Cluster: [
        *_ANYWHERE,
        "freeze",
        "cut_off",
        "outage",
        "reassign",
        "lose_disk",
        "fenced writer",
        "aborted transaction",
        "trimmed log",
        "logged dry_run",
        "lost request to commit",
        "lost answer to append",
        "lost answer to commit",
        "crash after the request to write in a transaction",
        "crash after the request to commit",
    ],
}

each_kind = pytest.mark.parametrize("kind", [SingleServer, Cluster])
needs_many_seeds = pytest.mark.skipif(bool(ONLY_SEED), reason="one seed is being replayed")


def play(kind, seed):
    with TemporaryDirectory() as folder:
        return simulate(kind, seed, Path(folder))


@cache
def reached_by(kind, seed):
    return play(kind, seed).reached


def assert_is_caught(kind, monkeypatch):
    """Some seed must fail with a mutation, at the check of the sinks, and pass without it."""
    with pytest.raises(AssertionError, match="no history explains"):  # noqa: PT012
        for seed in range(MOST_SEEDS):
            play(kind, seed)
    monkeypatch.undo()
    reached_by(kind, seed)


@each_kind
@pytest.mark.parametrize("seed", SEEDS)
def test_clients_and_sinks_are_told_what_the_model_says(kind, seed):
    assert reached_by(kind, seed)["start"]


@each_kind
def test_a_seed_gives_the_same_trace_again(kind):
    first, again, other = (play(kind, SEEDS[0] + more).trace for more in (0, 0, 1))
    assert first == again != other


@needs_many_seeds
@each_kind
def test_the_seeds_reach_every_fault_and_rare_path(kind):
    missing = set(MUST_REACH[kind])
    for seed in range(MOST_SEEDS):
        if missing:
            missing -= reached_by(kind, seed).keys()
    assert not missing


@needs_many_seeds
def test_the_simulation_fails_without_fencing(monkeypatch):
    """Each producer gets a transactional id of its own, so none shuts out an earlier one."""
    monkeypatch.setattr(Topics, "shard_id", lambda topics, shard: uuid.uuid4().hex)
    assert_is_caught(Cluster, monkeypatch)


@needs_many_seeds
@each_kind
def test_the_simulation_fails_without_stored_keys(monkeypatch, kind):
    """The keys that have alerted are then in memory only, and a restart or a move loses them."""
    monkeypatch.setattr(StoredKeys, "pages", lambda keys, first=0: {})
    assert_is_caught(kind, monkeypatch)
