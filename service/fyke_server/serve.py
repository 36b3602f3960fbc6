"""Put the service together, run it until a signal or a failure, and take it apart.

The event loop serves sockets on the main thread. The sequencer has a thread for the engine and the
log, and each source has one on which it reads and decodes its records.
"""

import errno
import gc
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import closing
from functools import partial

import uvicorn

import fyke
from fyke_server.api.app import create_app
from fyke_server.api.requests import MAX_DEFINITION_MIB
from fyke_server.errors import ServeError
from fyke_server.sequencer import Sequencer
from fyke_server.service import Service
from fyke_server.settings import MIB, Settings
from fyke_server.sources import Source
from fyke_server.state import State
from fyke_server.storage.folder import locked
from fyke_server.storage.history import History
from fyke_server.storage.log import Log
from fyke_server.ticker import Ticker

logger = logging.getLogger(__name__)

# Sockets get this long to end, and then the threads do. Together, that is well within the 10 s
# after which a container is killed.
_STOP_SECONDS = 3
# A thread waits this long for the GIL. A record changes threads twice on its way to a frame, so
# the default of 5 ms would be most of its delay.
_GIL_SWITCH_SECONDS = 0.0005


def serve(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM. Raise a `ServeError` for what an operator has to mend."""
    _configure_logging()
    sys.setswitchinterval(_GIL_SWITCH_SECONDS)
    with _listen(settings) as listener:
        sources = _connect_sources(settings)
        with locked(settings.data), closing(Log(settings.data / "log.sqlite")) as log:
            history = History(settings.history_mib * MIB)
            service = Service(settings, Sequencer(), history, sources)
            _run(service, log, listener)


def _run(service: Service, log: Log, listener: socket.socket) -> None:
    server = _web_server(service)
    url = _url(listener)

    def recover_and_sequence() -> None:
        # Other matchers are compiled when a query first wants them.
        fyke.warm_up(logger.info, [fyke.Definition(query="MATCH ()-->()")])
        engine = fyke.Engine(
            max_step_rows=service.settings.max_step_rows,
            max_step_work=service.settings.max_step_work,
            max_path_marks=service.settings.max_path_marks,
            threads=service.settings.threads,
        )
        state = State(engine, log, service.history)
        state.replay()
        _set_retention(state, service.settings.retention)
        # Or each full collection would walk the compiler's objects, and stall every thread.
        gc.freeze()
        service.ready = True
        logger.info("ready on %s at seq %d; the API is at %s/docs", url, engine.seq, url)
        service.sequencer.run(state)

    def stop_serving(*_: object) -> None:
        server.should_exit = True

    # uvicorn catches these while it serves, and then raises them again for these handlers.
    signal.signal(signal.SIGINT, stop_serving)
    signal.signal(signal.SIGTERM, stop_serving)
    threads = [_start_thread("sequencer", recover_and_sequence)]
    writers: list[Source | Ticker] = [*service.sources]
    if service.settings.tick_ms is not None:
        writers.append(Ticker(service.settings.tick_ms, service.sources))
    threads += [_start_thread("source", partial(each.run, service.sequencer)) for each in writers]
    for thread in threads:
        thread.add_done_callback(stop_serving)
    server.run([listener])

    for writer in writers:
        writer.stop()
    service.sequencer.stop()
    ended, running = wait(threads, _STOP_SECONDS if service.ready else 0)
    for thread in ended:
        thread.result()
    if running:
        # A compiler or a kernel cannot be interrupted. All that was acknowledged is on disk.
        os._exit(0)


def _set_retention(state: State, retention: Mapping[str, str]) -> None:
    try:
        is_new = state.retain(retention)
    except fyke.RetentionError as error:
        raise ServeError(
            f"{error}; give a longer --retain, or start without it and drop that query"
        ) from None
    if is_new:
        spans = ", ".join(f"{kind}={span}" for kind, span in state.engine.retention.items())
        logger.info("step %d sets the retention to %s", state.engine.seq, spans or "none")


def _web_server(service: Service) -> uvicorn.Server:
    config = uvicorn.Config(
        create_app(service),
        loop="uvloop",
        http="httptools",
        ws="websockets-sansio",
        ws_per_message_deflate=False,  # It would cost many times the CPU of all else in a frame.
        ws_max_size=MAX_DEFINITION_MIB * MIB,  # A subscriber has nothing else to say.
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=_STOP_SECONDS,
    )
    return uvicorn.Server(config)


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


def _connect_sources(settings: Settings) -> list[Source]:
    if settings.kafka is None:
        return []
    from fyke_server.sources.kafka import KafkaSource  # Its client is slow to import.

    source = KafkaSource(settings.kafka, settings.topics)
    source.check()
    return [source]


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


def _configure_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("fyke_server").setLevel(logging.INFO)
    # It logs each retry, ten times a second. The source reports each change of its state instead.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
