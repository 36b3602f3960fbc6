"""The pool of threads that an engine runs its queries on."""

import threading
import time

import pytest

from fyke import Engine
from fyke.runtime.workers import WorkerPool


def test_no_task_outlives_a_run_that_is_cut_short():
    workers, started, ended = WorkerPool(2), threading.Event(), []

    def fail():
        started.wait()
        raise KeyboardInterrupt

    def linger():
        started.set()
        while not workers.is_interrupted:
            time.sleep(0.001)
        ended.append(True)

    def task():
        (fail if threading.current_thread() is threading.main_thread() else linger)()

    with pytest.raises(KeyboardInterrupt):
        workers.run([task, task])
    assert (ended, workers.is_free) == ([True], True)


@pytest.mark.parametrize("threads", [0, -1, 1.5, True])
def test_the_number_of_threads_is_checked(threads):
    with pytest.raises(ValueError, match="whole number"):
        Engine(threads=threads)
