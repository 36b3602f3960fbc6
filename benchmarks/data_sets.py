"""Load public data sets, each with one `fyke run`, and check the figures that are known of them.

    python -m benchmarks.data_sets DATA_FOLDER [SET...]

The folder holds the files as their publishers ship them, at the paths in `SETS`. Each figure is
the number of rows of a query. The exit status is 1 if any differs.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tests.support.server import FYKE

MAPPINGS = Path(__file__).parents[1] / "examples" / "mappings"


class Figure(NamedTuple):
    name: str
    query: str
    expected: int
    field: str = "initial"  # Of the summary. The others tell what the `--events` files did.


class DataSet(NamedTuple):
    name: str
    arguments: str  # For `fyke run`, with `{data}` and `{mappings}` for those folders.
    figures: list[Figure]


def nodes(expected: int, label: str = "") -> Figure:
    return Figure(f"nodes {label}", f"MATCH (a{label})", expected)


def edges(expected: int, kind: str = "") -> Figure:
    return Figure(f"edges {kind}", f"MATCH (a)-[{kind}]->(b)", expected)


def pairs(expected: int) -> Figure:
    return Figure("distinct pairs", "MATCH (a)-->(b) RETURN DISTINCT a, b", expected)


def loops(expected: int) -> Figure:
    return Figure("loops", "MATCH (a)-->(a)", expected)


def triangles(expected: int, kind: str = "") -> Figure:
    """Whatever the direction, and without loops or repeated edges."""
    pattern = f"(a)-[{kind}]-(b)-[{kind}]-(c)-[{kind}]-(a)"
    query = f"MATCH {pattern} WHERE a < b AND b < c RETURN DISTINCT a, b, c"
    return Figure(f"triangles {kind}", query, expected)


def components(count: int, largest: int | None = None, kind: str = "") -> list[Figure]:
    """The strongly connected ones, of the nodes that have an edge. One node alone counts."""
    types = f", types: ['{kind.removeprefix(':')}']" if kind else ""
    members = f"CALL scc({{min_size: 1{types}}}) YIELD node, component"
    each = f"{members} WHERE EXISTS {{ (node)-[{kind}]-() }} RETURN DISTINCT component"
    most = (
        f"{members} WITH component, count(*) AS size WITH max(size) AS largest"
        " UNWIND range(1, largest) AS member RETURN member"
    )
    figures = [Figure(f"components {kind}", each, count)]
    return [*figures, Figure(f"largest component {kind}", most, largest)] if largest else figures


_PRODUCTS = "--format debezium --map node=id --label Product"
_RATINGS = "--columns src,dst,rating,ts --time-unit s"

# Counts of nodes and edges from SNAP and Lawrence, and of accounts and transactions in AMLSim's
# 20K sample, are their publishers'. So are the triangles and largest components of email-Eu-core
# and wiki-Vote, CollegeMsg's pairs and the departments. Bitcoin Alpha's number of components is
# SuiteSparse's. The rest were computed from the files with Python and NetworkX.
SETS = [
    # SNAP: Kumar, Spezzano, Subrahmanian and Faloutsos, ICDM 2016; Kumar et al., WSDM 2018.
    DataSet(
        "bitcoin-otc",
        f"--graph {{data}}/snap/soc-sign-bitcoinotc.csv {_RATINGS}",
        [nodes(5_881), edges(35_592), triangles(33_493), *components(1_144, 4_709)],
    ),
    DataSet(
        "bitcoin-alpha",
        f"--graph {{data}}/snap/soc-sign-bitcoinalpha.csv {_RATINGS} --sort-by-time",
        [nodes(3_783), edges(24_186), triangles(22_153), *components(540, 3_235)],
    ),
    # SNAP: Panzarasa, Opsahl and Carley, JASIST 2009.
    DataSet(
        "college-messages",
        "--graph {data}/snap/CollegeMsg.txt --columns src,dst,ts --time-unit s",
        [nodes(1_899), edges(59_835), pairs(20_296), triangles(14_319), *components(601, 1_294)],
    ),
    # SNAP: Yin et al., KDD 2017; Leskovec, Kleinberg and Faloutsos, TKDD 2007.
    DataSet(
        "email-eu-core",
        "--graph {data}/snap/email-Eu-core-department-labels.txt {data}/snap/email-Eu-core.txt"
        " --mapping {mappings}/email-eu-core.toml",
        [
            nodes(1_005),
            edges(25_571),
            loops(642),
            Figure("departments", "MATCH (a) RETURN DISTINCT a.department", 42),
            triangles(105_461),
            *components(203, 803),
        ],
    ),
    # SNAP: Leskovec, Huttenlocher and Kleinberg, CHI 2010 and WWW 2010.
    DataSet(
        "wiki-vote",
        "--graph {data}/snap/wiki-Vote.txt.gz",
        [nodes(7_115), edges(103_689), triangles(608_389), *components(5_816, 1_300)],
    ),
    # Kelvin R. Lawrence, Practical Gremlin, air routes 1.0.
    DataSet(
        "air-routes",
        "--graph {data}/air-routes/air-routes-latest-nodes.csv"
        " {data}/air-routes/air-routes-latest-edges.csv",
        [
            nodes(3_749),
            nodes(3_504, ":airport"),
            nodes(237, ":country"),
            nodes(7, ":continent"),
            edges(57_645),
            edges(50_637, ":route"),
            Figure("nodes with a route", "MATCH (a)-[:route]-() RETURN DISTINCT a", 3_476),
            triangles(185_219, ":route"),
            *components(8, 3_462, ":route"),
        ],
    ),
    # IBM AMLSim: Suzumura and Kanezashi, 2021. They give 1,803 fraud accounts; the file has 1,804.
    DataSet(
        "amlsim-20k",
        "--graph {data}/amlsim/20K_fanin200cycle200/nodes.csv"
        " {data}/amlsim/20K_fanin200cycle200/transactions.csv --mapping {mappings}/amlsim.toml",
        [
            nodes(20_000),
            Figure("fraud accounts", "MATCH (a:Account {isFraud: 1})", 1_804),
            edges(120_558),
            pairs(117_341),
            loops(15),
            *components(179, 19_802),
        ],
    ),
    DataSet(
        "amlsim-outputs",
        "--graph {data}/amlsim/outputs/accounts.csv {data}/amlsim/outputs/tx.csv"
        " {data}/amlsim/outputs/alerts.csv --mapping {mappings}/amlsim.toml",
        [
            nodes(30, ":Account"),
            edges(45, ":PAID"),
            Figure("cycle alerts", "MATCH ()-[:FLAGS {CHECK_NAME: 'cycle'}]->(a:Account)", 2),
        ],
    ),
    # LDBC FinBench: Qi et al., arXiv 2306.15975.
    DataSet(
        "finbench",
        "--graph {data}/finbench/snapshot/Account.csv"
        " {data}/finbench/snapshot/AccountTransferAccount.csv"
        " --events {data}/finbench/incremental/AddPersonOwnAccountWrite4.csv"
        " {data}/finbench/incremental/AddCompanyOwnAccountWrite5.csv"
        " {data}/finbench/incremental/AddAccountTransferAccountWrite12.csv"
        " {data}/finbench/incremental/DeleteAccountWrite17.csv --mapping {mappings}/finbench.toml",
        [
            nodes(6_200),
            edges(37_861),
            pairs(28_053),
            loops(1),
            *components(58, 6_142),
            Figure("later transfers", "MATCH (a)-[:TRANSFER]->(b)", 4_035, "positive"),
            Figure("new accounts", "MATCH (a:Account)", 9, "positive"),
            Figure("deleted accounts", "MATCH (a:Account)", 517, "negative"),
        ],
    ),
    # LDBC Social Network Benchmark: Erling et al., SIGMOD 2015.
    DataSet(
        "ldbc-snb",
        "--graph {data}/ldbc-snb/person_0_0.csv {data}/ldbc-snb/post_0_0.csv"
        " {data}/ldbc-snb/forum_0_0.csv {data}/ldbc-snb/person_knows_person_0_0.csv"
        " {data}/ldbc-snb/post_hasCreator_person_0_0.csv"
        " {data}/ldbc-snb/forum_containerOf_post_0_0.csv --mapping {mappings}/ldbc-snb.toml",
        [
            nodes(222, ":Person"),
            nodes(5_924, ":Post"),
            nodes(805, ":Forum"),
            nodes(222 + 5_924 + 805),  # So no edge has an end with the wrong prefix.
            edges(825, ":KNOWS"),
            triangles(812, ":KNOWS"),
        ],
    ),
    # LDBC LSQB: Mhedhbi et al., GRADES-NDA 2021.
    DataSet(
        "neo4j-import",
        "--graph {data}/neo4j-import/Person.csv {data}/neo4j-import/Person_knows_Person.csv",
        [nodes(50), edges(88), triangles(54)],
    ),
    # KONECT: Kunegis, WWW Companion 2013; White et al., 1986; Watts and Strogatz, 1998.
    DataSet(
        "konect",
        "--graph {data}/konect/out.dimacs10-celegansneural",
        [nodes(297), edges(4_296), triangles(3_241), *components(1)],
    ),
    # Debezium's changes of one table, from Apache Flink's tests.
    *(
        DataSet(
            f"debezium-{name}",
            f"--graph {{data}}/debezium/debezium-{name}.txt {_PRODUCTS} {flags}",
            [nodes(rows), nodes(rows, ":Product"), edges(0)],
        )
        for name, rows, flags in [
            ("data-schema-exclude", 10, ""),
            ("data-schema-include", 10, ""),
            ("postgres-data-schema-exclude", 10, ""),
            ("postgres-data-schema-include", 10, ""),
            # Its one delete names no row, so it is reported and its row stays.
            ("postgres-data-replica-identity", 11, "--skip-bad-rows"),
        ]
    ),
]


def check(data_set: DataSet, data: Path) -> bool:
    """Print the command and each figure, and return whether all are as expected."""
    folders = {"data": data, "mappings": os.path.relpath(MAPPINGS)}
    arguments = [word.format(**folders) for word in data_set.arguments.split()]
    if "--events" not in arguments:
        arguments += ["--events", os.devnull]
    arguments += ["--output", "summary", "--query", *(figure.query for figure in data_set.figures)]
    print(f"\n{data_set.name}\n$ fyke run {shlex.join(arguments)}", flush=True)
    run = subprocess.run([FYKE, "run", *arguments], stdout=subprocess.PIPE, check=False)
    if run.returncode:
        return False
    agrees = True
    for figure, line in zip(data_set.figures, run.stdout.splitlines(), strict=True):
        found = json.loads(line)[figure.field]
        agrees &= found == figure.expected
        verdict = "" if found == figure.expected else f"  WRONG: expected {figure.expected:,}"
        print(f"  {figure.name:<26}{found:>9,}{verdict}")
    return agrees


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("names", nargs="*", metavar="SET", help="the default is all of them")
    options = parser.parse_args()
    known = {data_set.name: data_set for data_set in SETS}
    if unknown := set(options.names) - set(known):
        parser.error(f"there is no set {min(unknown)!r}; use {', '.join(known)}")
    names = options.names or list(known)
    if wrong := [name for name in names if not check(known[name], options.data)]:
        sys.exit(f"\nNot as expected: {', '.join(wrong)}")
    print("\nEvery figure is as expected.")


if __name__ == "__main__":
    main()
