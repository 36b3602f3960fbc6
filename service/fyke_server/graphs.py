"""Which graphs a data folder has, and where their files are."""

from pathlib import Path

from fyke_server.names import is_graph_name

DEFAULT_GRAPH = "default"
_FOLDER = "graphs"


def graph_folder(data: Path, graph: str) -> Path:
    """Each graph's folder has the same files. That of the default graph is the data folder."""
    return data if graph == DEFAULT_GRAPH else data / _FOLDER / graph


def stored_graphs(data: Path) -> list[str]:
    """The default graph, and then the others that have a folder."""
    names = {path.name for path in data.glob(f"{_FOLDER}/*/")} - {DEFAULT_GRAPH}
    return [DEFAULT_GRAPH, *sorted(filter(is_graph_name, names))]
