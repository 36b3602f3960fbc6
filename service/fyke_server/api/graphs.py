"""List and make graphs."""

from fastapi import APIRouter, Response, status
from pydantic import BaseModel, Field

from fyke_server.api.addressing import checked_name
from fyke_server.api.requests import TheHost

router = APIRouter(tags=["graphs"])


class Graph(BaseModel):
    name: str = Field(examples=["acme"])


class GraphList(BaseModel):
    graphs: list[Graph]


@router.get("/v1/graphs")
async def list_graphs(host: TheHost) -> GraphList:
    """Each has the routes of the graph `default` under its own path, as in
    `/v1/graphs/acme/events`."""
    return GraphList(graphs=[Graph(name=name) for name in await host.graphs()])


@router.get("/v1/graphs/{graph}")
async def find_graph(graph: str, host: TheHost) -> Graph:
    await host.find(checked_name(graph), create=False)
    return Graph(name=graph)


@router.put("/v1/graphs/{graph}", responses={status.HTTP_201_CREATED: {"model": Graph}})
async def make_graph(graph: str, response: Response, host: TheHost) -> Graph:
    """Make an empty graph, unless it is there. Its first event or query would make it too."""
    if await host.find(checked_name(graph), create=True):
        response.status_code = status.HTTP_201_CREATED
    return Graph(name=graph)
