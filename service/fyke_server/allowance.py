"""A bound on how much of something requests may hold at once. It is for the event loop alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fyke_server.errors import Code, RequestError


class Allowance:
    def __init__(self, most: int, code: Code, message: str) -> None:
        self.in_use = 0
        self._most, self._code, self._message = most, code, message

    @contextmanager
    def drawn_on(self) -> Iterator[Callable[[int], None]]:
        """Yield a function that takes more, or raises. One who is alone may take any amount."""
        held = 0

        def take(amount: int) -> None:
            nonlocal held
            if self.in_use + amount > self._most and self.in_use > held:
                raise RequestError(self._code, self._message)
            held, self.in_use = held + amount, self.in_use + amount

        try:
            yield take
        finally:
            self.in_use -= held
