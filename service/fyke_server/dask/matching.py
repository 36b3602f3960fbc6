"""Match at one site, and merge the sites' subgraphs into rows.

The engine looks at the ball round every node that it is given, and some of those are cut short at
the frontier of what the site holds. Only the subgraphs of the site's own centres count.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec
import polars as pl

from fyke.definition import Definition
from fyke.engine import Engine
from fyke.events import NO_TIME, EventBatch
from fyke.matchers.simulation.matcher import SimulationMatcher
from fyke.matchers.simulation.strong import CentredSubgraphs
from fyke.problems import Problem
from fyke_server.dask.balls import Amount, Search, Shipment, bound_at, records_of
from fyke_server.dask.borders import Border
from fyke_server.dask.fragments import cut, keys_of
from fyke_server.dask.sites import Site

_BATCH_BYTES = 4 << 20  # The size of the events for one call of the engine, which copies them.


@dataclass(frozen=True)
class Partial:
    """One site's result."""

    # A column for every node of the pattern, returned or not, since subgraphs that differ only in
    # the others are still two rows. Each cell is a JSON list of ids.
    subgraphs: pl.DataFrame
    shipped: Amount
    bound: Amount
    key_bytes: int
    records_held: int
    problems: list[Problem]  # Only those that spoil a result: others depend on the order of events.


def match_site(
    site: Site,
    border: Border,
    search: Search,
    shipments: Sequence[Shipment],
    definition: Definition,
    clock: int,
) -> Partial:
    records = records_of(site.edges, site.nodes, *(shipment.records for shipment in shipments))
    engine = _engine_of(records, clock)
    if clock != NO_TIME:  # A window ends at the whole graph's clock.
        engine.tally(EventBatch.from_objects([{"op": "tick", "ts": clock}]))
    query = engine.prepare(definition).finish()
    assert isinstance(query.matcher, SimulationMatcher)  # Only strong simulations are split.
    query.examine()
    subgraphs, problems = query.matcher.centred_subgraphs(), query.problems(None)
    return Partial(
        _subgraphs_round(border.centres, subgraphs),
        sum((shipment.shipped for shipment in shipments), Amount()),
        sum((shipment.bound for shipment in shipments), bound_at(site, search.seen)),
        search.key_bytes + sum(shipment.key_bytes for shipment in shipments),
        len(records),
        [found for found in (*engine.problems.current(), *problems) if found.code.spoils_results],
    )


def _engine_of(records: pl.DataFrame, clock: int) -> Engine:
    engine = Engine()
    batch = pl.col("event").bin.size().cast(pl.Int64).cum_sum() // _BATCH_BYTES
    for _, part in records.sort("order").group_by(batch.alias("batch"), maintain_order=True):
        engine.tally(EventBatch.from_maps(b"".join(part["event"].to_list()), accepted=clock))
    return engine


def _subgraphs_round(centres: pl.DataFrame, found: CentredSubgraphs) -> pl.DataFrame:
    counted = pl.DataFrame(
        {"key": keys_of(cut(*found.centres)), "subgraph": found.subgraph_of_centre}
    ).join(centres, on="key", how="semi")
    members = pl.DataFrame(
        {
            "id": cut(*found.members).cast(pl.String),
            "subgraph": found.subgraph_of_member,
            "roles": found.roles_of_member,
        }
    ).join(counted, on="subgraph", how="semi")
    lists = {
        str(variable): pl.col("id").filter(pl.col("roles") & (1 << role) != 0).sort()
        for variable, role in enumerate(found.role_of_variable)
    }
    return members.group_by("subgraph").agg(**lists).select(map(_as_json, lists))


def _as_json(column: str) -> pl.Expr:
    text = pl.struct(ids=column).struct.json_encode()
    return text.str.strip_prefix('{"ids":').str.strip_suffix("}").alias(column)


def rows_of(partials: Sequence[Partial], returned: Mapping[str, int]) -> pl.Series:
    """Return the rows as sorted JSON. Centres on several sites may have found one subgraph."""
    distinct = pl.concat(partial.subgraphs for partial in partials).unique()
    fields = [
        pl.lit(f"{msgspec.json.encode(name).decode()}:") + pl.col(str(variable))
        for name, variable in returned.items()
    ]
    inside = pl.concat_str(fields, separator=",") if fields else pl.lit("")
    return distinct.with_columns(row="{" + inside + "}")["row"].sort()
