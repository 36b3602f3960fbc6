"""Run tasks on the workers of a Dask scheduler."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from distributed import Client, Future, KilledWorker, Security, comm
from distributed.client import FutureCancelledError

import fyke
from fyke.errors import FykeError

CONNECT_SECONDS = 10  # For the scheduler to answer, and then for a first worker to join.
_WATCH_SECONDS = 1  # Between checks that the workers are still there.


class DaskWorkers:
    """Each task is pinned to its worker, or Dask could move a whole site to an idle one."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._used: set[str] = set()
        self.names: Sequence[str] = sorted(client.nthreads())

    def submit(self, worker: str, task: Callable[..., object], *arguments: object) -> Future:
        self._used.add(worker)
        return self._client.submit(task, *arguments, workers=[worker], pure=False)

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        gathering = asyncio.run_coroutine_threadsafe(
            self._client.gather(list(futures), asynchronous=True), self._client.loop.asyncio_loop
        )
        while not wait([gathering], _WATCH_SECONDS).done:
            # A pinned task would wait for ever for a worker that has gone.
            if gone := self._used - set(self._client.nthreads()):
                raise _lost(min(gone))
        results: list[Any] = gathering.result()
        return results


def _lost(worker: str) -> FykeError:
    return FykeError(f"the worker {worker} stopped during the run; its log may say why")


@contextmanager
def connect(address: str) -> Iterator[DaskWorkers]:
    """Raises `FykeError` if the cluster cannot be reached, is not fit for fyke, or breaks up."""
    # Dask would log what the errors here say in one line.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    place = f"the Dask scheduler at {address}"
    try:
        asyncio.run(_greet(address))  # A client that fails on this hangs as it closes.
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except MemoryError:  # Dask takes the first bytes of any answer for a length.
        raise FykeError(f"cannot reach {place}: another kind of server answers there") from None
    except (OSError, ValueError) as error:
        cause = str(error.__cause__ or "").rpartition(">: ")[2] or error  # Less a repr.
        raise FykeError(f"cannot reach {place}: {cause}") from None
    with client:
        try:
            _check(client, place)
            yield DaskWorkers(client)
        except KilledWorker as error:
            raise _lost(error.last_worker.address) from None
        except FutureCancelledError as error:
            raise FykeError(f"{place} gave up the run: {error.reason}") from None
        except OSError as error:
            raise FykeError(f"lost {place}: {error}") from None


async def _greet(address: str) -> None:
    comm.get_address_host_port(address)
    options = Security().get_connection_args("client")
    await (await comm.connect(address, timeout=CONNECT_SECONDS, **options)).close()


def _check(client: Client, place: str) -> None:
    try:
        client.wait_for_workers(1, CONNECT_SECONDS)
    except TimeoutError:
        raise FykeError(f"{place} has no workers") from None
    # The scheduler unpickles the tasks, so it needs fyke too.
    try:
        found = {place: client.run_on_scheduler(version, "fyke")}
    except ImportError:
        found = {place: None}
    for worker, answer in client.run(version, "fyke", on_error="return").items():
        found[f"the worker {worker}"] = answer
    for process, answer in found.items():
        if answer != fyke.__version__:
            has = f"has fyke {answer}" if isinstance(answer, str) else "does not have fyke"
            raise FykeError(f"{process} {has}; install fyke {fyke.__version__} there")
