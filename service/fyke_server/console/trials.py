"""Try a definition without registering it.

`/v1/match` gives rows alone. Warnings and witnesses need a standing query, so each of these
routes has one for as long as it takes to answer.
"""

from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Query, Request, Response

from fyke import Definition
from fyke_server.api.paging import first_rows
from fyke_server.api.requests import DefinitionBody, TheService, read_object
from fyke_server.errors import Code, RequestError

router = APIRouter(include_in_schema=False)

_EXAMPLE = '{"definition": {"query": "MATCH (a)"}, "row": {"a": "ann"}}'


@router.post("/console/trial")
async def try_definition(
    definition: DefinitionBody, limit: Annotated[int, Query(ge=0, le=1000)], service: TheService
) -> Response:
    async with service.temporary(definition) as name:
        info = (await service.read(lambda state: state.queries.describe(name))).info
        async with service.results(name) as (_, rows):
            result = msgspec.Raw(await first_rows(rows, limit))
    return _json({"columns": info.columns, "warnings": info.warnings, "result": result})


@router.post("/console/witness")
async def find_trial_witness(request: Request, service: TheService) -> Response:
    match await read_object(request, _EXAMPLE):
        case {"definition": dict(fields), "row": dict(row)}:
            async with service.temporary(Definition.of(fields)) as name:
                return _json(await service.witness(name, row))
        case _:
            raise RequestError(Code.INVALID_REQUEST, f"the body must be like {_EXAMPLE}")


def _json(answer: Any) -> Response:
    return Response(msgspec.json.encode(answer), media_type="application/json")
