"""Three members under load, and each fault in turn. FYKE_TEST_ROUNDS runs all of them again."""

import os
import signal
import time

import pytest

from tests.cluster.ordeal import check_through
from tests.service.samples import problem

ROUNDS = int(os.environ.get("FYKE_TEST_ROUNDS", "1"))


def kill_one(cluster, kafka):
    cluster.forget(cluster.owner(0)).kill()  # It is also the one that copies the source.
    cluster.settle()


def add_one(cluster, kafka):
    cluster.add()


def freeze_one(cluster, kafka):
    frozen = cluster.owner(0)
    os.kill(frozen.process.pid, signal.SIGSTOP)
    cluster.forget(frozen)
    cluster.settle()
    time.sleep(1)
    os.kill(frozen.process.pid, signal.SIGCONT)
    cluster.members.append(frozen)
    cluster.settle()


def replace_one(cluster, kafka):
    assert cluster.forget(cluster.members[0]).stop() == 0
    cluster.add()


def restart_the_broker(cluster, kafka):
    kafka.real.stop()
    for member in cluster.members:
        tick = member.http.post("/v1/events", json={"op": "tick", "ts": 1})
        problem(tick, 503, "broker_unreachable")
    kafka.real.start()
    cluster.settle()


def restart_all_with_empty_folders(cluster, kafka):
    for member in cluster.members:
        cluster.forget(member).kill()
    cluster.add(3)


FAULTS = [
    kill_one,
    add_one,
    freeze_one,
    replace_one,
    restart_the_broker,
    restart_all_with_empty_folders,
]


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_after_each_fault_every_query_has_the_changes_of_one_process(real_kafka, tmp_path, seed):
    check_through(FAULTS, real_kafka, tmp_path, seed)
