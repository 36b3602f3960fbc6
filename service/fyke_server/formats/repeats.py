"""Count the edges of a file that a later row replaces, without holding the file in memory."""

from array import array
from tempfile import SpooledTemporaryFile
from typing import Self

_HASH_BYTES = 8
_BYTES_PER_READ = 1 << 20
_BYTES_PER_PASS = 32 << 20


class Repeats:
    """Takes a 64-bit hash of each edge's identity, and spills them to a temporary file."""

    def __init__(self) -> None:
        self._hashes = SpooledTemporaryFile(_BYTES_PER_READ)  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._hashes.close()

    def add(self, hashes: bytes) -> None:
        self._hashes.write(hashes)

    def count(self) -> int:
        size = self._hashes.tell()
        if size <= _BYTES_PER_READ:
            self._hashes.seek(0)
            return size // _HASH_BYTES - len(set(array("Q", self._hashes.read())))
        import numpy as np  # A small file need not wait for it.

        # Equal hashes leave equal remainders, so each pass can count its share alone.
        passes, distinct = -(-size // _BYTES_PER_PASS), 0
        for share in range(passes):
            self._hashes.seek(0)
            found = bytearray()
            while data := self._hashes.read(_BYTES_PER_READ):
                hashes = np.frombuffer(data, np.uint64)
                own = np.sort(hashes[hashes % passes == share])
                # One edge may fill the file, and then one share would hold it all.
                found += own[:1].tobytes() + own[1:][own[1:] != own[:-1]].tobytes()
            hashes = np.frombuffer(found, np.uint64)
            hashes.sort()  # `np.unique` takes many times as long, and as much memory.
            distinct += len(hashes[:1]) + int(np.count_nonzero(hashes[1:] != hashes[:-1]))
        return size // _HASH_BYTES - distinct
