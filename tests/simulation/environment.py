"""Stand in for the operating system: clocks, randomness, threads, the disk and HTTP.

Only public names of libraries are replaced, so the product's code runs as it is. The disk is real,
but the seed may refuse a write, or kill the process, at each commit and each sync.
"""

import asyncio
import errno
import gc
import io
import logging
import os
import random
import re
import sqlite3
import ssl
import stat
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import httpx
import msgspec
import pytest

from fyke_server.graph import resumption
from fyke_server.hosts.cluster.dry_run import Note
from tests.simulation.loop import Condition, Loop, current_process

_START_SECONDS = 1_800_000_000  # The Unix time at which every run begins.
_NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Loading certificates is slow.


class Environment:
    def __init__(self, seed, folder):
        self.rng, self.folder = random.Random(seed), folder
        self.loop = Loop(self.rng)
        self.rates = {}  # By kind of fault, its chance wherever it can strike.
        self.reached = Counter()  # How often each fault, and each rare path, has been reached.
        self.trace = []  # What has happened and when, to read after a failure.
        self.suspensions = set()  # Those that any process has logged: a name, and the last step.
        self.sites = {}  # By host name, the coroutine function that answers HTTP requests.

    def note(self, what, *details):
        self.reached[what] += 1
        self.trace.append(" ".join(map(str, (f"{self.loop.time():9.4f}", what, *details))))

    def fail(self, message):
        """End the run, from a place where a server would catch an exception."""
        self.loop.call_exception_handler({"message": message})

    def strikes(self, kind, place):
        """Decide whether a fault happens now."""
        if is_struck := self.rng.random() < self.rates.get(kind, 0):
            process = current_process.get()
            self.note(f"{kind} {place}", process.name if process else "")
        return is_struck

    async def travel(self):
        """Wait as long as a message takes on the network, which is sometimes long."""
        await asyncio.sleep(self.rng.random() * (0.2 if self.rng.random() < 0.03 else 0.004))

    @contextmanager
    def installed(self):
        loop, noise = self.loop, random.Random(self.rng.random())
        replacements = {
            "time.monotonic": loop.time,
            "time.perf_counter": loop.time,
            "time.thread_time": loop.time,
            "time.time": lambda: _START_SECONDS + loop.time(),
            "time.time_ns": lambda: round((_START_SECONDS + loop.time()) * 1e9),
            "os.urandom": noise.randbytes,
            "random.uniform": noise.uniform,
            "secrets.token_bytes": noise.randbytes,
            "secrets.randbits": noise.getrandbits,
            "threading.Condition": partial(Condition, loop),
            "threading.Thread": self._thread,
            "uvloop.run": self._run_from_thread,
            "gc.collect": lambda: 0,
            "gc.freeze": lambda: None,
            "os.fsync": self._sync,
            "sqlite3.connect": partial(sqlite3.connect, factory=partial(_Connection, self)),
            "httpx.create_ssl_context": lambda: _NO_TLS,
            "httpx.AsyncClient": partial(
                httpx.AsyncClient, transport=httpx.MockTransport(self._request)
            ),
            "subprocess.Popen": _PassingDryRun,
        }
        with pytest.MonkeyPatch.context() as patch:
            for name, replacement in replacements.items():
                patch.setattr(name, replacement)
            patch.setattr(ThreadPoolExecutor, "submit", _submit_inline)
            patch.setattr(resumption, "FIRST_WAIT_SECONDS", 1)  # So that faults meet resumptions.
            logger = logging.getLogger("fyke_server")
            patch.setattr(logger, "handlers", [_Tracer(self)])
            patch.setattr(logger, "propagate", False)
            level = logger.level
            logger.setLevel(logging.INFO)
            gc.disable()  # Or finalizers would run at moments that the seed does not fix.
            try:
                yield
            finally:
                gc.enable()
                logger.setLevel(level)

    def _thread(self, target, args=(), **_):
        return SimpleNamespace(start=partial(self.loop.start_thread, partial(target, *args)))

    def _run_from_thread(self, coroutine):
        """A thread's own event loop is one more task of the only loop."""
        task, wakers = self.loop.create_task(coroutine), []
        task.add_done_callback(lambda _: wakers and wakers.pop()())
        self.loop.block(wakers)
        return task.result()

    async def _request(self, request):
        await self.travel()
        response = await self.sites[request.url.host](request)
        await self.travel()
        return response

    def write(self, place, failure=None, crash="crash"):
        """Let a write take its time. It may raise `failure`, or the process may die here."""
        self.loop.block([], self.rng.random() * 0.002)
        if self.strikes(crash, place):
            self._die()
        if failure and self.strikes("disk failure", place):
            raise failure

    def _die(self):
        current_process.get().kill()
        self.loop.block([])

    def _sync(self, descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            return self.write("after a file's renaming", crash="file crash")
        if self.strikes("file crash", "inside a file"):
            path = Path(f"/dev/fd/{descriptor}")
            os.truncate(path, self.rng.randrange(path.stat().st_size + 1))
            self._die()
        full = OSError(errno.ENOSPC, "No space left")
        return self.write("before a file's renaming", full, crash="file crash")


class _Tracer(logging.Handler):
    """Copies the servers' log lines into the trace, and fails the run on an unexpected error."""

    def __init__(self, environment):
        super().__init__()
        self._environment = environment

    def emit(self, record):
        process, event = current_process.get(), getattr(record, "event", "line")
        # Problems clear in the order of a set, which differs from one process to the next.
        if process and process.is_running and event != "problem_cleared":
            message = record.getMessage().replace(str(self._environment.folder), "")
            self._environment.note(f"logged {event}", process.name, message)
            if record.levelno >= logging.ERROR or record.exc_info or "it failed with" in message:
                self._environment.fail(f"a server has met an unexpected error: {message}")
            if event == "query_suspended":
                self._environment.suspensions.add((record.query, record.seq))
                if not re.search(r"more than \d+ rows", record.reason):
                    self._environment.fail(f"no budget explains that {message}")


class _Connection(sqlite3.Connection):
    def __init__(self, environment, database, *arguments, **options):
        super().__init__(database, *arguments, **options)
        self._environment, self._is_on_disk = environment, str(database) != ":memory:"
        self.create_function("randomblob", 1, os.urandom)
        self.execute("PRAGMA synchronous = OFF")
        current_process.get().resources.callback(self.close)

    def execute(self, statement, *parameters):
        return super().execute(statement.replace("synchronous = FULL", "synchronous"), *parameters)

    def __exit__(self, kind, *details):
        """Commit, unless the block has failed."""
        if kind or not self._is_on_disk:
            return super().__exit__(kind, *details)
        try:
            full = sqlite3.OperationalError("database or disk is full")
            self._environment.write("before a commit", full)
        except sqlite3.OperationalError:
            self.rollback()
            raise
        self.commit()
        return self._environment.write("after a commit")


class _PassingDryRun:
    """The child process of a dry run. No simulated query kills its process, so each run passes."""

    def __init__(self, command, **_):
        self.stdin = io.BytesIO()
        self.stdout = iter(lambda: msgspec.json.encode(Note(is_done=True)), None)

    def kill(self):
        pass

    def __exit__(self, *_):
        pass


def _submit_inline(executor, function, *arguments):
    outcome = Future()
    try:
        outcome.set_result(function(*arguments))
    except Exception as error:
        outcome.set_exception(error)
    return outcome
