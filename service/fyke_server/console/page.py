"""Serve the console's page, and the routes by which it tries a definition that is not registered.

The page's files hold no data, so they need no token. `/v1/match` gives only rows, whereas warnings
and witnesses need a standing query, so each trial route has a temporary one while it answers.
"""

from pathlib import Path
from typing import Annotated

import msgspec
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import FileResponse

from fyke.runtime.diagnosis import without_name
from fyke_server.api.answers import Answer
from fyke_server.api.paging import first_rows
from fyke_server.api.requests import DefinitionBody, TheReader, read_object
from fyke_server.definition import Definition
from fyke_server.errors import Code, RequestError

router = APIRouter(include_in_schema=False)

_EXAMPLE = '{"definition": {"query": "MATCH (a)"}, "row": {"a": "ann"}}'
_FOLDER = Path(__file__).with_name("static")
_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

FILES = {"/": (_FOLDER / "index.html", "text/html")} | {
    f"/console/{file.name}": (file, _MEDIA_TYPES[file.suffix])
    for file in _FOLDER.iterdir()
    if file.suffix in _MEDIA_TYPES
}

_POLICY = (
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
    "base-uri 'none'",
    "form-action 'none'",  # Even if the script fails, no form puts the token in a URL.
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",  # With no policy allowed, no string becomes markup.
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",  # Or an upgrade could mix old modules with new.
}


async def _read_file(request: Request) -> FileResponse:
    file, media_type = FILES[request.scope["path"]]
    return FileResponse(file, media_type=media_type, headers=_HEADERS)


for _path in FILES:
    router.add_api_route(_path, _read_file, methods=["GET", "HEAD"])


@router.post("/console/trial")
async def try_definition(
    definition: DefinitionBody, limit: Annotated[int, Query(ge=0, le=1000)], reader: TheReader
) -> Response:
    service, share = reader.service, reader.lease.share()
    async with reader.temporary(definition) as name:
        async with reader.results(name) as (_, rows):
            result = await first_rows(rows, limit, service.settings, share)
        info = (await service.inspect(lambda state: state.queries.describe(name))).info
    problems = [without_name(name, problem) for problem in info.problems]
    summary = {"columns": info.columns, "warnings": info.warnings, "problems": problems}
    opening = msgspec.json.encode(summary)[:-1]
    return Answer([opening, b',"result":', *result, b"}"], share)


@router.post("/console/witness")
async def find_trial_witness(request: Request, reader: TheReader) -> Response:
    match await read_object(request, _EXAMPLE):
        case {"definition": dict(fields), "row": dict(row)}:
            async with reader.temporary(await reader.lease.plan(Definition.of, fields)) as name:
                witness = await reader.witness(name, row)
            return Answer([msgspec.json.encode(witness)], reader.lease.share())
        case _:
            raise RequestError(Code.INVALID_REQUEST, f"the body must be like {_EXAMPLE}")
