"""Which shards a graph has, and which of those maintains a query."""

import hashlib
from typing import NamedTuple


class Placement(NamedTuple):
    shards: tuple[int, ...]

    @property
    def first(self) -> int:
        """Its owner does what only one member should do for the graph."""
        return self.shards[0]

    def shard_of(self, query: str) -> int:
        # A CRC would put names that differ in one digit in a pattern.
        digest = hashlib.blake2b(query.encode(errors="replace"), digest_size=8).digest()
        return self.shards[int.from_bytes(digest) % len(self.shards)]
