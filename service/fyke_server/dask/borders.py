"""Find the border: the nodes that more than one site names.

No file says what the others hold, so sites compare keys. Each checks one share of them, and so
none sees them all. The edges that have an id are checked in the same way for ends that differ.
Invariant: each node is a centre at exactly one site, the first that names it.
Cost: 8 bytes between workers for each node of each site, and 32 for each edge with an id.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from fyke_server.dask.sites import Site


@dataclass(frozen=True)
class Share:
    """What one site sends to the site that checks these keys."""

    keys: pl.DataFrame
    claims: pl.DataFrame


@dataclass(frozen=True)
class Findings:
    """All that the coordinator learns from one checker."""

    touching: list[tuple[int, int]]  # Pairs of sites that have a node in common.
    moved: tuple[int, int] | None  # Two places that give one edge different ends.
    key_bytes: int


@dataclass(frozen=True)
class Checked:
    shared: pl.DataFrame  # Rows of a key, a site that names it, and the first site that does.
    findings: Findings


@dataclass(frozen=True)
class Border:
    """One site's keys: those that it shares, those that only it has, and its centres."""

    shared: pl.DataFrame
    inner: pl.DataFrame
    centres: pl.DataFrame
    key_bytes: int


def share_of(site: Site, checker: int, sites: int) -> Share:
    is_its = pl.col("key") % sites == checker
    return Share(site.keys.filter(is_its), site.claims.filter(is_its))


def check_share(checker: int, shares: Sequence[Share]) -> Checked:
    named = pl.concat(
        share.keys.with_columns(site=pl.lit(site, pl.Int32)) for site, share in enumerate(shares)
    )
    shared = named.filter(pl.col("key").is_duplicated())
    groups = shared.group_by("key").agg("site").select("site").unique()
    pairs = groups.with_columns(other="site").explode("site").explode("other").drop_nulls().unique()
    sizes = [size_of(share.keys) + size_of(share.claims) for share in shares]
    moved = _moved(pl.concat(share.claims for share in shares))
    findings = Findings([*pairs.iter_rows()], moved, sum(sizes) - sizes[checker])
    return Checked(shared.with_columns(first=pl.col("site").min().over("key")), findings)


def _moved(claims: pl.DataFrame) -> tuple[int, int] | None:
    identity = "key", "check"
    repeated = claims.filter(pl.col("key").is_duplicated()).sort("place")
    moved = repeated.select(pl.col("place").first().over(identity).alias("was"), "place").filter(
        repeated.select(pl.col("ends") != pl.col("ends").first().over(identity)).to_series()
    )
    return (moved["was"][0], moved["place"][0]) if len(moved) else None


def shared_keys_of(checked: Checked, site: int) -> pl.DataFrame:
    return checked.shared.filter(site=site).select("key", is_first=pl.col("first") == site)


def border_of(site: Site, number: int, shared_keys: Sequence[pl.DataFrame]) -> Border:
    shared = pl.concat(shared_keys)
    inner = site.keys.join(shared, on="key", how="anti")
    centres = pl.concat([inner, shared.filter("is_first").select("key")])
    key_bytes = size_of(shared) - size_of(shared_keys[number])
    return Border(shared.select("key"), inner, centres, key_bytes)


def size_of(table: pl.DataFrame) -> int:
    return int(table.estimated_size())
