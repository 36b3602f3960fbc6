"""Memory and time that many holders share, such as the queries of users who may only read.

Invariant: no share grows past three quarters of what the others have left. So the total stays in
the pool, and one large holder leaves room for small ones. A small share is never refused: its
holders must be bounded in number. This is the "dynamic threshold" of shared-memory switches.

Time is a token bucket, which earns half a second each second.

Any thread may use a pool, and one thread at a time each share.
"""

import threading
import time
from typing import Self

from fyke.errors import QueryLimitError

SMALL_BYTES = 64 << 10
_SHARE_OF_TIME = 0.5


class PoolError(QueryLimitError):
    """`is_busy` says that there would be room, were it not for the other holders."""

    def __init__(self, cause: str, *, is_busy: bool) -> None:
        super().__init__(cause)
        self.is_busy = is_busy


class Pool:
    def __init__(self, size: int, name: str) -> None:
        """The name completes "the 64 MiB of ..." in messages."""
        self.size, self.in_use = size, 0
        self._name = name
        self._lock = threading.Lock()
        self._owed_seconds, self._owed_at = 0.0, time.monotonic()

    def share(self) -> "Share":
        return Share(self)

    def take_time(self, seconds: float, most: float) -> None:
        """Count time that a holder has had. Raises `PoolError` if more than `most` is then owed."""
        with self._lock:
            now = time.monotonic()
            owed = max(0.0, self._owed_seconds - _SHARE_OF_TIME * (now - self._owed_at)) + seconds
            self._owed_seconds, self._owed_at = min(owed, most), now
        if owed > most:
            raise PoolError(
                "its steps are slow, and temporary queries have used up their half of the time",
                is_busy=True,
            )

    def _limit(self, others: int) -> int:
        return max(SMALL_BYTES, (self.size - others) * 3 // 4)

    def _refusal(self, size: int) -> PoolError:
        whole = f"the {self.size / (1 << 20):,.6g} MiB of {self._name}"
        if size > self._limit(0):
            return PoolError(f"this needs more than three quarters of {whole}", is_busy=False)
        return PoolError(f"others have left too little of {whole}; try again shortly", is_busy=True)


class Share:
    """What one holder has of a pool, until it is closed."""

    def __init__(self, pool: Pool) -> None:
        self.size = 0
        self.pool = pool

    @property
    def limit(self) -> int:
        """The most that it could have now."""
        return max(self.size, self.pool._limit(self.pool.in_use - self.size))

    def resize(self, size: int) -> None:
        """Raises `PoolError`, and changes nothing, if that is past its limit."""
        pool = self.pool
        with pool._lock:
            if size > self.limit:
                raise self.refusal(size)
            pool.in_use += size - self.size
            self.size = size

    def grow(self, size: int) -> None:
        self.resize(self.size + size)

    def refusal(self, size: int) -> PoolError:
        """The error for a size that is past its limit."""
        return self.pool._refusal(size)

    def close(self) -> None:
        self.resize(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
