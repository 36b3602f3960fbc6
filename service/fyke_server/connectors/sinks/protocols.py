"""The two ends of a sink worker: the queue that it reads, and the target that it sends to."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from fyke_server.storage.backlog import Waiting
from fyke_server.storage.checkpoints import Batch, Checkpoint, Place


class TargetError(Exception):
    """An attempt failed. The message may be shown to anyone, so it holds no URL."""

    def __init__(self, message: str, wait_seconds: float = 0) -> None:
        super().__init__(message)
        self.wait_seconds = wait_seconds  # How long the target asks to be left alone.


class RefusedError(TargetError):
    """The target refuses the first record that it was given, and may well take other records."""


class StaleError(Exception):
    """Another worker has moved the queue on, so this one's checkpoint is out of date."""


class Connection(Protocol):
    # The end and the id of the last batch that the target has, if it keeps track of that.
    last_taken: tuple[Place, str] | None

    async def send(self, batches: Sequence[Batch]) -> Place:
        """Deliver the first record, and perhaps more. Return the place after the last of them."""


class Target(Protocol):
    longest_wait_seconds: float  # Between two attempts.

    def connect(self, sender: str) -> AbstractAsyncContextManager[Connection]: ...


class Queue(Protocol):
    """The committed batches for one sink. A call raises `RequestError` if it may work later."""

    save_seconds: float  # The pause between saves. A crash repeats what was sent in this time.

    async def sender(self) -> str:
        """Return the name under which a target keeps track of what it has from this queue."""

    async def has(self, end: Place, batch_id: str) -> bool:
        """Say whether a target's `last_taken` is a batch of this queue, and not of a copy."""

    async def read(self, first: int, stop: int = 0) -> list[Batch]:
        """Return the next few batches from the position `first` on, or wait briefly for some.

        The list is empty only if no batch lies between `first` and `stop`.
        """

    async def load(self) -> Checkpoint:
        """Return the checkpoint that was last saved, or one that repeats a few records."""

    async def save(self, checkpoint: Checkpoint) -> None:
        """Make a checkpoint durable, and delete the batches that it no longer needs."""

    def waiting(self, checkpoint: Checkpoint) -> Waiting: ...
