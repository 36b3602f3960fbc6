"""Memory and time that many holders share, such as the queries of users who may only read.

Each holder has a *share* of the pool's memory. Time is a token bucket, which earns half a second
each second.

Invariant: no share grows past three quarters of what the other shares have left. So the total stays
within the pool, and one large holder leaves room for small ones. This is the "dynamic threshold" of
shared-memory switches. A share of up to `SMALL_BYTES` is never refused, so the caller must bound
the number of holders.

Any thread may use a pool. Each share is for one thread at a time.
"""

import threading
import time
from typing import Self

from fyke.errors import QueryLimitError

SMALL_BYTES = 64 << 10
_SHARE_OF_TIME = 0.5


class PoolError(QueryLimitError):
    """A pool's refusal. `is_busy` says that there would be room without the other holders."""

    def __init__(self, cause: str, *, is_busy: bool) -> None:
        super().__init__(cause)
        self.is_busy = is_busy


class Pool:
    def __init__(self, size: int, name: str) -> None:
        """The name completes "the 64 MiB of ..." in messages."""
        self.size, self.in_use = size, 0
        self._name = name
        self._lock = threading.Lock()
        self._excess_seconds, self._charged_at = 0.0, time.monotonic()

    def share(self) -> "Share":
        return Share(self)

    def take_time(self, seconds: float, most: float) -> None:
        """Charge a holder's time. Raises `PoolError` if the bucket is overdrawn by over `most`."""
        with self._lock:
            now = time.monotonic()
            earned = _SHARE_OF_TIME * (now - self._charged_at)
            excess = max(0.0, self._excess_seconds - earned) + seconds
            self._excess_seconds, self._charged_at = min(excess, most), now
        if excess > most:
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
    """The bytes of a pool that one holder has reserved, until the share is closed."""

    def __init__(self, pool: Pool) -> None:
        self.size = 0
        self.pool = pool

    @property
    def limit(self) -> int:
        """The largest size that the share could have now."""
        return max(self.size, self.pool._limit(self.pool.in_use - self.size))

    def resize(self, size: int) -> None:
        """Raises `PoolError`, and changes nothing, if `size` is past the limit."""
        pool = self.pool
        with pool._lock:
            if size > self.limit:
                raise self.refusal(size)
            pool.in_use += size - self.size
            self.size = size

    def grow(self, size: int) -> None:
        self.resize(self.size + size)

    def refusal(self, size: int) -> PoolError:
        """The error to raise for a size that is past the limit."""
        return self.pool._refusal(size)

    def close(self) -> None:
        self.resize(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
