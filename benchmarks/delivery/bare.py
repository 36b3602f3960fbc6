"""A FastAPI server that only sends ready-made frames, with the uvicorn settings of `fyke serve`."""

import asyncio
import multiprocessing
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection

import uvicorn
from fastapi import FastAPI, WebSocket


@contextmanager
def bare_server(frames: list[str]) -> Iterator[int]:
    """Yield its port. `WS /` gets a greeting, and then the frames once `POST /` asks for them."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(frames, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        process.kill()
        process.join()


def _serve(frames: list[str], pipe: Connection) -> None:
    app, asked = FastAPI(), asyncio.Semaphore(0)

    @app.post("/")
    async def ask() -> None:
        asked.release()

    @app.websocket("/")
    async def subscribe(websocket: WebSocket) -> None:
        await websocket.accept()
        await websocket.send_text("{}")
        await asked.acquire()
        for frame in frames:
            await websocket.send_text(frame)
        await websocket.receive()

    config = uvicorn.Config(
        app,
        loop="uvloop",
        http="httptools",
        ws="websockets-sansio",
        ws_per_message_deflate=False,
        log_level="warning",
    )
    with socket.create_server(("127.0.0.1", 0)) as listener:
        pipe.send(listener.getsockname()[1])
        uvicorn.Server(config).run([listener])
