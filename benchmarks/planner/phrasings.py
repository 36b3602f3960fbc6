"""Each phrasing of a rule against the best of its list, on FinBench's transfers by time."""

import json
import tomllib
from collections import Counter
from functools import partial
from pathlib import Path

import polars as pl

from benchmarks.checks import check
from benchmarks.engines import loaded, tally
from benchmarks.planner.timing import in_batches, medians
from fyke import Definition, EventBatch

_ACCOUNTS_PER_BAD = 200


def _stream(folder: Path) -> list[EventBatch]:
    def table(name: str) -> pl.DataFrame:
        return pl.read_csv(folder / "snapshot" / f"{name}.csv", separator="|", infer_schema=False)

    accounts = [
        {"node": account, "labels": ["Account", "Bad"][: 1 + (at % _ACCOUNTS_PER_BAD == 0)]}
        for at, account in enumerate(table("Account")["accountId"])
    ]
    transfers = table("AccountTransferAccount").select(
        src="fromId",
        dst="toId",
        type=pl.lit("T"),
        id=pl.int_range(pl.len()),
        ts=pl.col("createTime").str.to_datetime().dt.epoch("ms"),
        props=pl.struct(pl.col("amount").cast(pl.Float64)),
    )
    return in_batches([*accounts, *transfers.sort("ts").to_dicts()], 500)


def report(lists: Path, finbench: Path, rounds: int) -> None:
    stream, sizes, results = _stream(finbench), {}, {}

    def run(query: str) -> float:
        engine = loaded([], {"q": Definition(query=query)})
        seconds, _ = tally(engine, stream)
        sizes[query] = engine.describe("q").memory_bytes
        results[query] = Counter(json.dumps([*row.values()]) for row in engine.results("q"))
        return seconds

    print("\n| Rule | The best, ms | Each phrasing against the best | MiB |")
    print("| --- | ---: | --- | --- |")
    for name, queries in tomllib.loads(lists.read_text()).items():
        times = medians({query: partial(run, query) for query in queries}, rounds)
        for query in queries:
            check(f"the result of {query}", results[query], results[queries[0]])
        best = min(times.values())
        ratios = ", ".join(f"{times[query] / best:.2f}" for query in queries)
        memory = ", ".join(f"{sizes[query] / 2**20:.1f}" for query in queries)
        print(f"| {name} | {1000 * best:.0f} | {ratios} | {memory} |", flush=True)
