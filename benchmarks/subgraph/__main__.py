import json
from collections.abc import Iterator
from pathlib import Path

import click

import fyke
from benchmarks.subgraph import RESULTS, machine, many, peers, scale, single, threads
from benchmarks.subgraph.programs import PROGRAMS
from benchmarks.workload_counts import Workload, read_expected

PARTS = ["peers", "threads", "many", "single", "scale"]
FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)
FILE = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)
PROGRAM = click.Path(
    exists=True, dir_okay=False, executable=True, resolve_path=True, path_type=Path
)


@click.command(context_settings={"show_default": True})
@click.option(
    "--part",
    "parts",
    type=click.Choice(PARTS),
    multiple=True,
    help="[default: all whose inputs are given]",
)
@click.option("--workloads", type=FOLDER, help="Has a folder for each workload.")
@click.option("--expected", "expected_tsv", type=FILE, help="Their counts, as a TSV file.")
@click.option("--only", metavar="NAME", multiple=True, help="Run only this workload.")
@click.option("--rapidflow", type=PROGRAM, help="RapidFlow.out.")
@click.option("--symbi", type=PROGRAM, help="The authors' SymBi.")
@click.option("--graphflow", type=PROGRAM, help="The csm of ContinuousSubgraphMatching.")
@click.option("--newsp", type=PROGRAM, help="The csm of NewSP.")
@click.option("--calig", type=PROGRAM, help="CaLiG.")
@click.option("--tenfold", type=FOLDER, help="One workload at scale 10, in a folder of its name.")
@click.option("--events", type=click.IntRange(10_000), default=200_000, help="For the part many.")
@click.option("--rounds", type=click.IntRange(1), default=3, help="For threads, many and single.")
@click.option("--results", type=click.Path(dir_okay=False, path_type=Path), default=RESULTS)
def main(
    parts: tuple[str, ...],
    workloads: Path | None,
    expected_tsv: Path | None,
    only: tuple[str, ...],
    tenfold: Path | None,
    events: int,
    rounds: int,
    results: Path,
    **paths: Path | None,
) -> None:
    """Measure subgraph queries. Each part that ends replaces its entry in the results."""
    if bool(workloads) != bool(expected_tsv):
        raise click.UsageError("--workloads and --expected go together")
    expected = read_expected(expected_tsv, only) if expected_tsv else {}
    if tenfold and tenfold.name not in expected:
        raise click.UsageError(f"--tenfold must be named as one of the workloads {list(expected)}")
    programs = {program: path for program in PROGRAMS if (path := paths[program.name.lower()])}
    lacking = {
        "peers": None if workloads and programs else "--workloads and a peer's path",
        "threads": None if workloads else "--workloads",
        "scale": None if tenfold else "--tenfold",
    }
    for part in parts:
        if lacking.get(part):
            raise click.UsageError(f"--part {part} needs {lacking[part]}")

    def each_workload() -> Iterator[Workload]:
        return (Workload(workloads / name, counts) for name, counts in expected.items())

    measures = {
        "peers": lambda: [peers.measure(workload, programs) for workload in each_workload()],
        "threads": lambda: [row for one in each_workload() for row in threads.measure(one, rounds)],
        "many": lambda: many.measure(events, rounds),
        "single": lambda: single.measure(rounds),
        "scale": lambda: scale.measure(
            Workload(workloads / tenfold.name, expected[tenfold.name]), tenfold
        ),
    }
    saved = json.loads(results.read_text()) if results.exists() else {}
    results.parent.mkdir(parents=True, exist_ok=True)
    fyke.warm_up(definitions=[fyke.Definition(query="MATCH (a)-->(b)")])
    for part in parts or PARTS:
        if lacking.get(part):
            click.echo(f"Left out {part}, which needs {lacking[part]}")
            continue
        saved |= {part: measures[part](), "machine": machine.describe()}
        results.write_text(json.dumps(saved, indent=1) + "\n")


if __name__ == "__main__":
    main()
