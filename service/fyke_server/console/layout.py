"""The route that lays out the drawing of a witness for the console.

The page measures its own text and sends only the sizes of boxes, so Graphviz needs no fonts and
never reads a user's text. Graphviz runs in a separate process, since it cannot be interrupted and
would hold the GIL while events wait.
"""

import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import msgspec
from fastapi import APIRouter, Request, Response

from fyke_server.api.requests import read_body
from fyke_server.errors import Code, RequestError

router = APIRouter(include_in_schema=False)

_MAX_BODY_MIB = 1
_MAX_BOXES = 200  # The limit for nodes, and for edges. A larger drawing is unreadable.
_SECONDS = 10

_one_at_a_time = ThreadPoolExecutor(1, "layout")

_Pixels = Annotated[int, msgspec.Meta(ge=1, le=1000)]
_Index = Annotated[int, msgspec.Meta(ge=0)]


class _Box(msgspec.Struct):
    width: _Pixels
    height: _Pixels


class _Edge(_Box):
    """An edge, with the size of its label. `src` and `dst` are indexes into the nodes."""

    src: _Index
    dst: _Index


class _Sketch(msgspec.Struct):
    nodes: Annotated[list[_Box], msgspec.Meta(min_length=1, max_length=_MAX_BOXES)]
    edges: Annotated[list[_Edge], msgspec.Meta(max_length=_MAX_BOXES)]

    def __post_init__(self) -> None:
        if any(max(edge.src, edge.dst) >= len(self.nodes) for edge in self.edges):
            raise ValueError("an edge ends at a node that is not listed")


@router.post("/console/layout")
async def lay_out(request: Request) -> Response:
    try:
        sketch = msgspec.json.decode(await read_body(request, _MAX_BODY_MIB), type=_Sketch)
    except (msgspec.DecodeError, RecursionError) as error:
        raise RequestError(Code.INVALID_REQUEST, f"the body is no sketch: {error}") from None
    loop = asyncio.get_running_loop()
    layout = await loop.run_in_executor(_one_at_a_time, _run_graphviz, sketch)
    return Response(layout, media_type="application/json")


def _run_graphviz(sketch: _Sketch) -> bytes:
    try:
        return subprocess.run(
            [sys.executable, "-P", "-m", "fyke_server.console.dot"],
            input=msgspec.json.encode(sketch),
            stdout=subprocess.PIPE,
            timeout=_SECONDS,
            check=True,
        ).stdout
    except subprocess.TimeoutExpired:
        raise RequestError(Code.TIME_LIMIT, f"the layout took over {_SECONDS} s") from None
