"""Do something at once when it is asked for seldom, and once for many askings when it is not."""

import asyncio
from collections.abc import Callable

_TIMER_SECONDS = 0.001  # The event loop has no finer timer.


class Pace:
    """Calls `act`, which returns how long to rest before the next call. For the loop's thread."""

    def __init__(self, act: Callable[[], float]) -> None:
        self._act = act
        self._resting = False
        self._asked = False

    def ask(self) -> None:
        self._asked = True
        if not self._resting:
            self._take_turn()

    def _take_turn(self) -> None:
        asked, self._asked = self._asked, False
        seconds = self._act() if asked else 0
        self._resting = seconds >= _TIMER_SECONDS
        if self._resting:
            asyncio.get_running_loop().call_later(seconds, self._take_turn)
