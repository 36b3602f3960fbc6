"""Subscribers in a process of their own.

While the clock runs they keep each frame, and read only its `through`. Parsing the rows would cost
more than sending them, and so hide the server. They are parsed and checked afterwards.
"""

import asyncio
import gc
import multiprocessing
import sys
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import AsyncExitStack, contextmanager
from multiprocessing.connection import Connection
from typing import NamedTuple

import msgspec
import uvloop
from websockets.asyncio.client import ClientConnection, connect

from tests.support.server import PATIENCE_SECONDS

_CONTEXT = multiprocessing.get_context("spawn")


class Outcome(NamedTuple):
    finished: float  # When the last subscriber had its last frame, by `time.monotonic`.
    frames: int  # For all of them together.
    digests: set[int]


class _Frame(msgspec.Struct):
    changes: list[msgspec.Raw]


def _digest(changes: Iterable[bytes | msgspec.Raw]) -> int:
    """The same for the same JSON texts in any order."""
    return sum(map(zlib.crc32, changes))


class Subscribers:
    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe

    def outcome(self, expected: Iterable[bytes]) -> Outcome:
        """Wait for the last frame. Only then list these changes, and exit unless each has them."""
        outcome = self._pipe.recv()
        if outcome.digests != {_digest(expected)}:
            sys.exit("wrong answer: a subscriber's changes differ from an independent list")
        return outcome


@contextmanager
def subscribed(url: str, count: int, through: int) -> Iterator[Subscribers]:
    """Yield once each has had a first frame. They then read up to the step `through`."""
    ours, theirs = _CONTEXT.Pipe()
    process = _CONTEXT.Process(target=_run, args=(url, count, through, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        ours.recv()
        yield Subscribers(ours)
    finally:
        process.kill()
        process.join()


def _run(url: str, count: int, through: int, pipe: Connection) -> None:
    gc.disable()
    finished, received = uvloop.run(_read_all(url, count, through, pipe))
    decode = msgspec.json.Decoder(_Frame).decode
    digests = {
        _digest(change for frame in frames for change in decode(frame).changes)
        for frames in set(received)
    }
    pipe.send(Outcome(finished, sum(map(len, received)), digests))


async def _read_all(
    url: str, count: int, through: int, pipe: Connection
) -> tuple[float, list[tuple[bytes, ...]]]:
    async with AsyncExitStack() as stack, asyncio.timeout(PATIENCE_SECONDS):
        sockets = [await stack.enter_async_context(connect(url, proxy=None)) for _ in range(count)]
        for socket in sockets:
            await socket.recv()
        pipe.send(None)
        received = await asyncio.gather(*(_read(socket, through) for socket in sockets))
        return time.monotonic(), received


async def _read(socket: ClientConnection, through: int) -> tuple[bytes, ...]:
    frames, ending = [await socket.recv(decode=False)], b'"through":%d}' % through
    while not frames[-1].endswith(ending):
        frames.append(await socket.recv(decode=False))
    return tuple(frames)
