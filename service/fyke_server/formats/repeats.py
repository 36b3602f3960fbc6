"""Count the edges of a file that a later row replaces, without holding the file in memory."""

from tempfile import SpooledTemporaryFile
from typing import Self

_HASH_BYTES = 8
_BYTES_IN_MEMORY = 64 << 20


class Repeats:
    """Takes a 64-bit hash of each edge's identity, and spills them to a temporary file."""

    def __init__(self) -> None:
        self._hashes = SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._hashes.close()

    def add(self, hashes: bytes) -> None:
        self._hashes.write(hashes)

    def count(self) -> int:
        size = self._hashes.tell()
        if not size:
            return 0
        import numpy as np  # Loading JSON need not wait for it.

        # Equal hashes leave equal remainders, so each pass can count its share alone.
        passes, distinct = -(-size // _BYTES_IN_MEMORY), 0
        for share in range(passes):
            self._hashes.seek(0)
            found = []
            while data := self._hashes.read(_BYTES_IN_MEMORY):
                hashes = np.frombuffer(data, np.uint64)
                found.append(np.unique(hashes[hashes % passes == share]))
            distinct += len(np.unique(np.concatenate(found)))
        return size // _HASH_BYTES - distinct
