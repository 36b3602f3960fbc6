"""Try a definition without registering it.

`/v1/match` gives rows alone. Warnings and witnesses need a standing query, so each of these
routes has one for as long as it takes to answer.
"""

from typing import Annotated

import msgspec
from fastapi import APIRouter, Query, Request, Response

from fyke import Definition
from fyke.runtime.diagnosis import without_name
from fyke_server.api.answers import Answer
from fyke_server.api.paging import first_rows
from fyke_server.api.requests import DefinitionBody, TheReader, read_object
from fyke_server.errors import Code, RequestError

router = APIRouter(include_in_schema=False)

_EXAMPLE = '{"definition": {"query": "MATCH (a)"}, "row": {"a": "ann"}}'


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
    said = {"columns": info.columns, "warnings": info.warnings, "problems": problems}
    opening = msgspec.json.encode(said)[:-1]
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
