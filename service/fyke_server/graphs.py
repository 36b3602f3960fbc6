"""What a graph may be called, and where its files are."""

import re
from pathlib import Path

DEFAULT_GRAPH = "default"
# A name stays as it is in a URL, a folder's name and a topic's, where a dot parts the names.
GRAPH_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,63}$"
GRAPH_RULE = "name has up to 64 of A-Z, a-z, 0-9, _ and -, and does not start with -"

_FOLDER = "graphs"


def is_graph_name(text: str) -> bool:
    return re.fullmatch(GRAPH_PATTERN, text) is not None


def graph_folder(data: Path, graph: str) -> Path:
    """Each graph's folder has the same files. That of the default graph is the data folder."""
    return data if graph == DEFAULT_GRAPH else data / _FOLDER / graph


def stored_graphs(data: Path) -> list[str]:
    """The default graph, and then the others that have a folder."""
    names = {path.name for path in data.glob(f"{_FOLDER}/*/")} - {DEFAULT_GRAPH}
    return [DEFAULT_GRAPH, *sorted(filter(is_graph_name, names))]
