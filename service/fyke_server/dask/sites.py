"""A site: the records of all the fragments that one worker has read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from fyke.errors import FykeError
from fyke.events import NO_TIME
from fyke.problems import Problem, Problems
from fyke_server.dask.fragments import (
    CLAIMS,
    EDGES,
    NODES,
    Fragment,
    latest,
    read_fragment,
    sample_keys,
)
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.text import check_readable


@dataclass(frozen=True)
class Survey:
    """What a worker can do, asked before it is given any file."""

    sample_keys: list[int]
    faults: list[str | None]  # For each file, why it cannot be read there.


@dataclass(frozen=True)
class SiteSummary:
    """All that the coordinator learns of a site."""

    records: int
    steps: int
    clock: int
    remarks: list[str]
    problems: list[Problem]


@dataclass(frozen=True)
class Site:
    edges: pl.DataFrame
    nodes: pl.DataFrame
    claims: pl.DataFrame
    keys: pl.DataFrame  # The key of each node that a record names.
    summary: SiteSummary


def survey(paths: Sequence[str]) -> Survey:
    return Survey(sample_keys(), [*map(_fault_of, paths)])


def _fault_of(path: str) -> str | None:
    try:
        check_readable([path])
    except OSError as error:
        return error.strerror
    return None


def read_site(fragments: Sequence[Fragment], worker: str) -> Site:
    remarks: list[str] = []
    parts, problems = [], Problems(quiet_seconds=math.inf)
    for fragment in fragments:
        # A plain error survives pickling, and says where the file is.
        try:
            parts += [*read_fragment(fragment, remarks.append, problems)]
        except InputError as error:
            raise FykeError(f"{error} (on the worker {worker})") from None
        except OSError as error:
            cause = error.strerror or error
            raise FykeError(f"{fragment.path}: {cause} (on the worker {worker})") from None
    edges = latest(pl.concat([EDGES.to_frame(), *(part.edges for part in parts)]))
    nodes = latest(pl.concat([NODES.to_frame(), *(part.nodes for part in parts)]))
    claims = pl.concat([CLAIMS.to_frame(), *(part.claims for part in parts)])
    steps = sum(part.steps for part in parts)
    clock = max((part.clock for part in parts), default=NO_TIME)
    summary = SiteSummary(len(edges) + len(nodes), steps, clock, remarks, problems.current())
    return Site(edges, nodes, claims, keys_in(edges, nodes), summary)


def keys_in(edges: pl.DataFrame, nodes: pl.DataFrame) -> pl.DataFrame:
    return pl.concat([nodes["key"], edges["src"], edges["dst"]]).unique().to_frame("key")
