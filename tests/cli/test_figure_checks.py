"""The benchmarks that check known figures must fail on others. CI runs them on real files."""

import networkx
import pytest
from click.testing import CliRunner

from benchmarks import data_sets, workload_counts


@pytest.mark.parametrize(("negative", "status"), [(2, 0), (1, 1)])
def test_the_count_check_fails_on_any_other_count(tmp_path, negative, status):
    (tmp_path / "tiny" / "queries").mkdir(parents=True)
    (tmp_path / "tiny" / "queries" / "edge.graph").write_text("v 0 0\nv 1 0\ne 0 1 0\n")
    (tmp_path / "tiny" / "graph.graph").write_text("v 0 0\nv 1 0\nv 2 0\n")
    (tmp_path / "tiny" / "stream.graph").write_text("e 0 1 0\ne 1 2 0\n-e 1 0 0\n")
    expected = tmp_path / "expected.tsv"
    expected.write_text(f"workload\tquery\tpositive\tnegative\ntiny\tedge\t4\t{negative}\n")

    result = CliRunner().invoke(workload_counts.main, [str(tmp_path), str(expected)])

    assert result.exit_code == status, result.output
    assert f"tiny: {1 - status} of 1 queries agree" in result.stdout


def test_the_check_of_data_sets_passes_on_the_true_figures_alone(tmp_path, capsys):
    graph = networkx.gnm_random_graph(60, 150, seed=1, directed=True)
    networkx.write_edgelist(graph, tmp_path / "edges.txt", data=False)
    graph.remove_nodes_from(list(networkx.isolates(graph)))
    sizes = [*map(len, networkx.strongly_connected_components(graph))]
    figures = [
        data_sets.triangles(sum(networkx.triangles(graph.to_undirected()).values()) // 3),
        *data_sets.components(len(sizes), max(sizes)),
        data_sets.edges(151),
    ]

    assert not data_sets.check(data_sets.DataSet("", "--graph {data}/edges.txt", figures), tmp_path)

    lines = capsys.readouterr().out.splitlines()[-4:]
    assert ["WRONG" in line for line in lines] == [False, False, False, True]
