"""Before it joins, a member compares itself with those that run already.

One that the others could not reach would keep its shards and answer nobody, so it refuses to join.
Other differences are how a flag is changed a member at a time, so they get a warning.
"""

import asyncio
import logging
from http import HTTPStatus

from fyke_server.errors import ServeError
from fyke_server.hosts.cluster.peers import Peers
from fyke_server.hosts.cluster.registry import FORMAT, Registry
from fyke_server.hosts.cluster.reports import Report

logger = logging.getLogger(__name__)


async def check_company(peers: Peers, own: Report) -> None:
    """Raises `ServeError`. A member that has died is still in the group, and does not answer."""
    urls = sorted({peers.address, *await peers.present()})
    for url, answer in zip(urls, await asyncio.gather(*map(peers.ask, urls)), strict=True):
        is_refused = answer == HTTPStatus.UNAUTHORIZED
        theirs = answer if isinstance(answer, Report) else None
        if url == peers.address and (is_refused or (theirs and theirs.process != own.process)):
            raise ServeError(f"another server answers at {url}; give this one its own --advertise")
        if is_refused or (theirs and theirs.has_token not in (None, own.has_token)):
            raise ServeError(f"the member {url} has another FYKE_TOKEN; all need the same")
        for flag, value in theirs.flags.items() if theirs else ():
            if value != (mine := own.flags.get(flag, value)):
                said = "%s is %s here, but %s at %s"
                logger.warning(said, flag, mine or "none", value or "none", url)


async def check_format(peers: Peers, registry: Registry) -> None:
    """Raise `ServeError` while members of an older format run, which its records would end."""
    if registry.format == FORMAT:
        return
    urls = sorted(set(await peers.present()) - {peers.address})
    answers = await asyncio.gather(*map(peers.ask, urls))
    await registry.catch_up()  # A member of this format upgrades the cluster before it joins.
    for url, answer in zip(urls, answers, strict=True):
        if answer is not None and registry.format != FORMAT:
            raise ServeError(
                f"the member {url} runs the format {registry.format}, and this fyke has {FORMAT}; "
                "to upgrade, stop all members, and then start them with the new version"
            )
