"""A real scheduler and workers, each a process that listens only on loopback."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.server import START_SECONDS, clean_environment, eventually

# Even without its dashboard, each serves some HTTP at that address.
_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def _started(folder, *arguments):
    command = [sys.executable, "-m", "dask", *map(str, arguments), *_LOOPBACK]
    with (
        (folder / "log").open("a") as log,
        subprocess.Popen(command, cwd=folder, env=clean_environment(), stderr=log) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def _address_in(file):
    try:
        return json.loads(file.read_text())["address"]
    except (FileNotFoundError, ValueError):
        return None


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """A client of a cluster with two workers."""
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("dask")
    file = ["--scheduler-file", folder / "scheduler.json"]
    with ExitStack() as stack:
        stack.enter_context(_started(folder, "scheduler", "--port", 0, *file))
        own = ["--no-nanny", "--nthreads", 1, "--local-directory", folder]
        for _ in range(2):
            stack.enter_context(_started(folder, "worker", *file, *own))
        address = eventually(lambda: _address_in(file[1]), START_SECONDS)
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, START_SECONDS)
        yield client
