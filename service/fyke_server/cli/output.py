"""Results on standard output, flushed so that a pipe sees them as they happen."""

import select
import sys
from collections.abc import Iterable

import msgspec

_ENCODER = msgspec.json.Encoder()


def write(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def check_reader() -> None:
    """Fail as a write would if the reader has gone, for a command that may have nothing to say."""
    poll = select.poll()
    poll.register(sys.stdout, select.POLLERR)
    if any(events & select.POLLERR for _, events in poll.poll(0)):
        raise BrokenPipeError


def write_json_lines(values: Iterable[object]) -> None:
    write(_ENCODER.encode_lines(values))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"
