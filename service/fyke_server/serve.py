"""Put the service together, run it until a signal or a failure, and take it apart.

The event loop serves sockets on the main thread. The sequencer has a thread for the engine and the
log. Each source and each sink has one too, and so do the snapshots.
"""

import errno
import gc
import logging
import os
import resource
import signal
import socket
import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from functools import partial
from types import FrameType
from typing import Protocol

import uvicorn

from fyke import Definition
from fyke_server import startup
from fyke_server.api.app import create_app
from fyke_server.api.lines import LineProtocol
from fyke_server.api.requests import MAX_DEFINITION_MIB
from fyke_server.connectors import connectors
from fyke_server.errors import ServeError
from fyke_server.housekeeping import Housekeeper
from fyke_server.logs import logging_as
from fyke_server.recovery import trail
from fyke_server.sequencer import Sequencer
from fyke_server.service import Service
from fyke_server.settings import MIB, Settings
from fyke_server.storage.folder import locked
from fyke_server.storage.history import History
from fyke_server.ticker import Ticker

logger = logging.getLogger(__name__)

# Sockets get this long to end, and then the threads do. Together, that is well within the 10 s
# after which a container is killed.
_STOP_SECONDS = 3
_LAST_SECONDS = 8
# A thread waits this long for the GIL. A record changes threads twice on its way to a frame, so
# the default of 5 ms would be most of its delay.
_GIL_SWITCH_SECONDS = 0.0005


class _Worker(Protocol):
    def run(self, sequencer: Sequencer) -> None: ...

    def stop(self) -> None: ...


class _WebServer(uvicorn.Server):
    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # Closing its loop waits for the loop's threads, and one of those may be compiling.
        deadline = threading.Timer(_LAST_SECONDS, os._exit, [0])
        deadline.daemon = True
        deadline.start()
        super().handle_exit(sig, frame)


def serve(settings: Settings, queries: Mapping[str, Definition] = {}) -> None:
    """Run until SIGINT or SIGTERM. Raise a `ServeError` for what an operator has to mend."""
    with logging_as(settings.log_format):
        _serve(settings, queries)


def _serve(settings: Settings, queries: Mapping[str, Definition]) -> None:
    _allow_many_sockets()
    sys.setswitchinterval(_GIL_SWITCH_SECONDS)
    startup.set_language_limits(settings)
    startup.check_queries(settings, queries)
    with _listen(settings) as listener:
        sources, couriers = connectors(settings)
        history, housekeeper = History(settings.history_mib * MIB), Housekeeper(settings)
        with locked(settings.data):
            service = Service(settings, Sequencer(), history, sources, couriers, housekeeper)
            _run(service, queries, listener)


def _run(service: Service, queries: Mapping[str, Definition], listener: socket.socket) -> None:
    server, url, settings = _web_server(service), _url(listener), service.settings
    couriers = {courier.sink.name: courier for courier in service.couriers}

    def wake(sink: str) -> None:
        if sink in couriers:  # One that is missing from the configuration has none.
            couriers[sink].wake()

    def recover_and_sequence() -> None:
        state = startup.start(settings, service.history, queries)
        with closing(state.log):
            state.sinks.on_records = wake
            # Or each full collection would walk the compiler's objects, and stall every thread.
            gc.freeze()
            service.ready = True
            seq = state.engine.seq
            fields = {"event": "ready", "url": url, "seq": seq}
            said = "ready on %s at seq %d; the console is at %s/ and the API at %s/docs"
            logger.info(said, url, seq, url, url, extra=fields)
            service.sequencer.run(state)

    def stop_serving(*_: object) -> None:
        server.should_exit = True

    # uvicorn catches these while it serves, and then raises them again for these handlers.
    signal.signal(signal.SIGINT, stop_serving)
    signal.signal(signal.SIGTERM, stop_serving)
    # Each worker begins with a job for the sequencer, so it waits until the state is ready.
    workers: list[_Worker] = [*service.couriers, *service.sources, service.housekeeper]
    if settings.tick_ms is not None:
        workers.append(Ticker(settings.tick_ms, service.sources))
    threads = [_start_thread("sequencer", recover_and_sequence)]
    threads += [_start_thread("worker", partial(each.run, service.sequencer)) for each in workers]
    for thread in threads:
        thread.add_done_callback(stop_serving)
    server.run([listener])

    for worker in workers:
        worker.stop()
    patience = _STOP_SECONDS / 2 if service.ready else 0
    wait(threads[1 : 1 + len(couriers)], patience)  # They need the sequencer to save their places.
    service.sequencer.stop()
    ended, running = wait(threads, patience)
    for thread in threads:
        if thread in ended:
            thread.result()
    if running:
        # A compiler or a kernel cannot be interrupted. All that was acknowledged is on disk.
        trail.forget(settings.data)
        os._exit(0)


def _web_server(service: Service) -> uvicorn.Server:
    config = uvicorn.Config(
        create_app(service),
        loop="uvloop",
        http=LineProtocol,
        ws="websockets-sansio",
        ws_per_message_deflate=False,  # It would cost many times the CPU of all else in a frame.
        ws_max_size=MAX_DEFINITION_MIB * MIB,  # A subscriber has nothing else to say.
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=_STOP_SECONDS,
    )
    return _WebServer(config)


def _listen(settings: Settings) -> socket.socket:
    host, port = settings.host, settings.port
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise ServeError(f"port {port} is in use; choose another with --port") from None
        raise ServeError(f"cannot listen on {host}:{port}: {error.strerror}") from None
    if sys.platform == "linux":
        # A socket that is closed with unsent data stays open while its peer does not read.
        # Connections inherit this option, which has the kernel end them, after our own deadline.
        milliseconds = int(2 * 1000 * settings.send_seconds)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _allow_many_sockets() -> None:
    """The usual soft limit of 1,024 open files is far below that on subscribers."""
    with suppress(OSError, ValueError):
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _start_thread(name: str, function: Callable[[], None]) -> Future[None]:
    """Unlike an executor's thread, this one does not hold up the exit of the process."""
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            function()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    threading.Thread(target=run, name=name, daemon=True).start()
    return outcome
