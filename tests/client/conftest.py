import asyncio
import inspect
import threading
from contextlib import ExitStack

import pytest

from fyke_client import AsyncClient, AsyncMirror, AsyncSubscription, Client
from tests.client.relay import relaying
from tests.support.forked import serving
from tests.support.server import PATIENCE_SECONDS


class Awaited:
    """An object of the async client behind blocking methods, so that one test serves both."""

    def __init__(self, target, loop):
        self._target, self._loop = target, loop

    def _run(self, method, *arguments, **options):
        async def call():
            result = method(*arguments, **options)
            return await result if inspect.isawaitable(result) else result

        try:
            result = asyncio.run_coroutine_threadsafe(call(), self._loop).result(PATIENCE_SECONDS)
        except StopAsyncIteration:
            raise StopIteration from None
        is_async = isinstance(result, AsyncClient | AsyncMirror | AsyncSubscription)
        return Awaited(result, self._loop) if is_async or inspect.isasyncgen(result) else result

    def __getattr__(self, name):
        member = getattr(self._target, name)
        return (lambda *a, **k: self._run(member, *a, **k)) if callable(member) else member

    def __enter__(self):
        return self._run(self._target.__aenter__)

    def __exit__(self, *_):
        self._run(self._target.__aexit__)

    def __iter__(self):
        return self

    def __next__(self):
        return self._run(self._target.__anext__)


@pytest.fixture(scope="session")
def loop():
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)


@pytest.fixture(params=["blocking", "async"])
def connect(request, loop):
    """Makes clients of each flavour in turn, and closes them."""

    def connect(*arguments, **options):
        if request.param == "blocking":
            return stack.enter_context(Client(*arguments, **options))
        return stack.enter_context(Awaited(AsyncClient(*arguments, **options), loop))

    with ExitStack() as stack:
        yield connect


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("data")) as server:
        yield server


@pytest.fixture
def server(shared_server):
    """With no query and no node. Its `seq` goes on from the test before."""
    yield shared_server
    shared_server.empty()


@pytest.fixture
def relay(server):
    with relaying(server.port) as relay:
        yield relay
