"""Results on standard output, flushed so that a pipe sees them as they happen."""

import sys
from collections.abc import Iterable

import msgspec

_ENCODER = msgspec.json.Encoder()


def write(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def write_json_lines(values: Iterable[object]) -> None:
    write(_ENCODER.encode_lines(values))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"
