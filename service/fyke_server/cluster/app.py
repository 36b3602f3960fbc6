"""A member with its routes."""

from collections.abc import Mapping
from functools import partial
from urllib.parse import urlsplit

from fastapi import APIRouter, FastAPI

from fyke import Definition
from fyke_server.app import create_app
from fyke_server.cluster.member import Member
from fyke_server.cluster.peers import REPORT_PATH
from fyke_server.cluster.reports import Report
from fyke_server.cluster.routing import Routing
from fyke_server.errors import ServeError
from fyke_server.settings import Settings


def member_and_app(
    settings: Settings, url: str, queries: Mapping[str, Definition]
) -> tuple[Member, FastAPI]:
    if not settings.advertise and urlsplit(url).hostname in ("0.0.0.0", "::"):
        raise ServeError(
            f"other members cannot reach this one at {url}; give its address with --advertise"
        )
    member, router = Member(settings, url, queries), APIRouter(include_in_schema=False)

    @router.get(REPORT_PATH)
    async def read_report() -> Report:
        return await member.reporter.report()

    return member, create_app(member, partial(Routing, member=member), [router])
