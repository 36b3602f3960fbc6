"""A copy of a result that a thread keeps up to date."""

import threading
from typing import Self

from fyke_client.blocking.subscription import Subscription
from fyke_client.rows import Rows
from fyke_client.values import Result


class Mirror:
    """Entering it waits for the first rows. Any thread may then read it."""

    def __init__(self, subscription: Subscription) -> None:
        self._subscription, self._rows = subscription, Rows()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._keep_up, name="fyke mirror", daemon=True)

    def __enter__(self) -> Self:
        self._rows.apply(next(self._subscription.updates()))
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._subscription.close()
        self._thread.join()

    @property
    def is_live(self) -> bool:
        """False while it reconnects, when its rows are those of an earlier step."""
        return self._subscription.is_live

    def results(self, *, seq: int = 0, timeout: float | None = None) -> Result:
        """The rows after one whole step. Wait until that step is `seq` or a later one."""
        if self._thread.ident is None:
            raise RuntimeError("enter the mirror first: `with client.mirror(name) as mirror`")
        with self._changed:
            if not self._changed.wait_for(lambda: self._rows.settles(seq), timeout):
                raise self._rows.overdue(seq, timeout)
            return self._rows.result()

    def _keep_up(self) -> None:
        ending = None
        try:
            for update in self._subscription.updates():
                with self._changed:
                    self._rows.apply(update)
                    self._changed.notify_all()
        except Exception as error:  # Its readers get it.
            ending = error
        with self._changed:
            self._rows.end(ending)
            self._changed.notify_all()
