"""Talk to a fyke server. Start at `Client`, or at `AsyncClient` under asyncio.

The modules `address`, `calls`, `retries` and `following` make every decision, and do no I/O. The
packages `blocking` and `asynchronous` add the sockets and the waiting, for threads and for asyncio.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fyke_client.blocking.client import Client
from fyke_client.errors import NoAnswerError, RefusedError, ServerError, UnreachableError
from fyke_client.values import Change, Receipt, Result, Update

if TYPE_CHECKING:
    from fyke_client.asynchronous.client import AsyncClient
    from fyke_client.asynchronous.subscription import AsyncMirror, AsyncSubscription
    from fyke_client.blocking.subscription import Mirror, Subscription

__all__ = [
    "AsyncClient",
    "AsyncMirror",
    "AsyncSubscription",
    "Change",
    "Client",
    "Mirror",
    "NoAnswerError",
    "Receipt",
    "RefusedError",
    "Result",
    "ServerError",
    "Subscription",
    "UnreachableError",
    "Update",
]

# These load on first use, so that a short command does not wait for asyncio and websockets.
_LAZY_MODULES = {
    "AsyncClient": "asynchronous.client",
    "AsyncMirror": "asynchronous.subscription",
    "AsyncSubscription": "asynchronous.subscription",
    "Mirror": "blocking.subscription",
    "Subscription": "blocking.subscription",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)
