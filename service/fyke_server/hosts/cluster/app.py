"""A member with its routes."""

from collections.abc import Mapping
from functools import partial
from urllib.parse import urlsplit

from fastapi import APIRouter, FastAPI

from fyke import Definition
from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError
from fyke_server.hosts.app import create_app
from fyke_server.hosts.cluster.member import Member
from fyke_server.hosts.cluster.peers import REPORT_PATH
from fyke_server.hosts.cluster.reports import Report
from fyke_server.hosts.cluster.routing import Routing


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
