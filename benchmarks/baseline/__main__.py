import re
import tempfile
from pathlib import Path

import click

from benchmarks.baseline import hubs, matchers, sizes, workloads
from benchmarks.baseline.comparison import compare, show_header, show_summary, started
from benchmarks.workload_counts import Workload, read_expected

# Each part, and its rounds. The queries are many to average over, and memory does not vary.
ROUNDS = {"store": 5, "counts": 1, "rows": 1, "hubs": 3, "relabel": 3, "matchers": 3, "memory": 1}
DEGREE, MATCHER_EDGES, MEMORY_EDGES = 100_000, 300_000, 4_000_000
FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)
FILE = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)
# Not resolved: a virtual environment's interpreter is a link to one that lacks its packages.
PYTHON = click.Path(exists=True, dir_okay=False, executable=True, path_type=Path)


@click.command(context_settings={"show_default": True})
@click.argument("python", type=PYTHON)
@click.option(
    "--part",
    "parts",
    type=click.Choice(ROUNDS),
    multiple=True,
    help="[default: all whose inputs are given]",
)
@click.option("--only", metavar="PATTERN", default="", help="Run the cases whose names match.")
@click.option("--workloads", "folder", type=FOLDER, help="Has a folder for each workload.")
@click.option("--expected", "expected_tsv", type=FILE, help="Their counts, as a TSV file.")
@click.option("--wiki-vote", type=FILE, help="SNAP's wiki-Vote, for the part hubs.")
@click.option("--finbench", type=FOLDER, help="Has snapshot/ and incremental/, for the part hubs.")
@click.option("--scale", type=click.FloatRange(0.005), default=1.0, help="Of generated graphs.")
@click.option("--limit", default=5.0, help="The seconds after which a run of hubs is stopped.")
@click.option("--rounds", type=click.IntRange(1), help=f"[default: {ROUNDS}]")
def main(
    python: Path,
    parts: tuple[str, ...],
    only: str,
    folder: Path | None,
    expected_tsv: Path | None,
    wiki_vote: Path | None,
    finbench: Path | None,
    scale: float,
    limit: float,
    rounds: int | None,
) -> None:
    """Compare with the fyke that PYTHON has, and print Markdown tables. A low ratio is good."""
    if bool(folder) != bool(expected_tsv):
        raise click.UsageError("--workloads and --expected go together")
    expected = read_expected(expected_tsv) if expected_tsv else {}
    given = [Workload(folder / name, counts) for name, counts in expected.items()]
    scratch = Path(click.get_current_context().with_resource(tempfile.TemporaryDirectory()))
    cases = {
        "store": workloads.store_cases(given, scratch),
        "counts": workloads.query_cases(given, scratch, builds_rows=False),
        "rows": workloads.query_cases(given, scratch, builds_rows=True),
        "hubs": hubs.query_cases(round(scale * DEGREE), wiki_vote, finbench, limit),
        "relabel": hubs.relabel_cases(round(scale * DEGREE)),
        "matchers": matchers.cases(round(scale * MATCHER_EDGES)),
        "memory": sizes.cases(round(scale * MEMORY_EDGES)),
    }
    for part in parts or ROUNDS:
        chosen = [(name, case) for name, case in cases[part].items() if re.search(only, name)]
        if not chosen:
            reason = f"no case that matches {only!r}" if cases[part] else "no --workloads"
            if parts:
                raise click.UsageError(f"--part {part} has {reason}")
            click.echo(f"Left out {part}, which has {reason}")
            continue
        workloads.save(given, [name for name, _ in chosen], scratch)
        show_header(part)
        outcomes = {}
        for group in [[case] for case in chosen] if part == "memory" else [chosen]:
            with started(python.absolute()) as workers:
                for name, measure in group:
                    outcomes[name] = compare(workers, name, measure, rounds or ROUNDS[part])
        show_summary(outcomes)
        if part == "relabel":
            hubs.show_relabelling(outcomes)


if __name__ == "__main__":
    main()
