"""Bring a site what other sites hold of the balls round its centres.

The balls grow together, one hop a round, over edges of every type in both directions. A site asks
the others for the neighbours of its newest keys, and at the end for the records among all of them.
A second search, from all of the site's border, goes in the same messages and only measures: those
are the balls that the paper bounds shipment by.
Invariant: after n rounds, `seen` has every node within n hops of a search's starts. A walk leaves a
site only through its border, so what is shipped lies within the second search.
Cost: a pass over a site's edges for each round and each site that asks.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import polars as pl

from fyke_server.dask.borders import Border, size_of
from fyke_server.dask.sites import Site, keys_in


@dataclass(frozen=True)
class Amount:
    nodes: int = 0
    edges: int = 0
    bytes: int = 0

    def __add__(self, other: "Amount") -> "Amount":
        return Amount(*map(sum, zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True)
class Search:
    """A site's two searches. Each row has a `key`, and `needed`, false in the one that measures."""

    seen: pl.DataFrame
    frontier: pl.DataFrame
    key_bytes: int


@dataclass(frozen=True)
class Shipment:
    records: pl.DataFrame
    shipped: Amount
    bound: Amount
    key_bytes: int  # The size of the request that this answers.


@dataclass(frozen=True)
class Answer:
    neighbours: pl.DataFrame
    key_bytes: int  # The size of the keys in both the request and the answer.


def start(border: Border) -> Search:
    starts = pl.concat(
        [border.centres.with_columns(needed=True), border.shared.with_columns(needed=False)]
    )
    return Search(starts, starts, border.key_bytes)


def ask_frontier(search: Search, border: Border) -> pl.DataFrame:
    return search.frontier.join(border.inner, on="key", how="anti")


def ask_all(search: Search, border: Border) -> pl.DataFrame:
    return search.seen.join(border.inner, on="key", how="anti")


def answer(site: Site, asked: pl.DataFrame) -> Answer:
    found = _neighbours(site, asked)
    return Answer(found, size_of(asked) + size_of(found))


def _neighbours(site: Site, keys: pl.DataFrame) -> pl.DataFrame:
    ends = site.edges.select("src", "dst")
    return pl.concat(
        ends.join(keys, left_on=near, right_on="key").select(key=far, needed="needed")
        for near, far in (("src", "dst"), ("dst", "src"))
    ).unique()


def widen(site: Site, search: Search, answers: Sequence[Answer]) -> Search:
    remote = (answer.neighbours for answer in answers)
    found = pl.concat([_neighbours(site, search.frontier), *remote])
    frontier = found.unique().join(search.seen, on=["key", "needed"], how="anti")
    key_bytes = search.key_bytes + sum(answer.key_bytes for answer in answers)
    return Search(pl.concat([search.seen, frontier]), frontier, key_bytes)


def pack(site: Site, asked: pl.DataFrame) -> Shipment:
    records, shipped = _among(site, asked.filter(needed=True))
    return Shipment(records, shipped, bound_at(site, asked), size_of(asked))


def bound_at(site: Site, keys: pl.DataFrame) -> Amount:
    """Measure how much this site holds of the balls round some site's border."""
    return _among(site, keys.filter(needed=False))[1]


def _among(site: Site, keys: pl.DataFrame) -> tuple[pl.DataFrame, Amount]:
    """Return the records of some nodes and of the edges between them, and their amount."""
    nodes, edges = site.nodes.join(keys, on="key", how="semi"), site.edges
    for end in ("src", "dst"):
        edges = edges.join(keys, left_on=end, right_on="key", how="semi")
    records = records_of(edges, nodes)
    size = int(records["event"].bin.size().cast(pl.Int64).sum())
    return records, Amount(len(keys_in(edges, nodes)), len(edges), size)


def records_of(*tables: pl.DataFrame) -> pl.DataFrame:
    return pl.concat(table.select("order", "event") for table in tables)
