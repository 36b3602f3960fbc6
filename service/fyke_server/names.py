"""The rules for names of queries, graphs, topics and hosts, and the folder of each named graph.

Each `_RULE` is the end of an error message, which begins with words such as "a graph's".
"""

import ipaddress
import re
from pathlib import Path

# The name of a query, sink, source or mapping needs no escaping in a URL, a file name or a label.
NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$"
NAME_RULE = "name has up to 128 of A-Z, a-z, 0-9, _, . and -, and starts with no . or -"
# A graph's name has no dot, because it becomes one of the dotted parts of a topic's name.
GRAPH_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,63}$"
GRAPH_RULE = "name has up to 64 of A-Z, a-z, 0-9, _ and -, and does not start with -"
TOPIC_PATTERN = r"^[A-Za-z0-9._-]{1,249}$"  # Kafka's own rule.

DEFAULT_GRAPH = "default"
_FOLDER = "graphs"


def is_graph_name(text: str) -> bool:
    return re.fullmatch(GRAPH_PATTERN, text) is not None


def graph_folder(data: Path, graph: str) -> Path:
    """Return the folder of a graph's files. For the default graph it is the data folder itself."""
    return data if graph == DEFAULT_GRAPH else data / _FOLDER / graph


def stored_graphs(data: Path) -> list[str]:
    """List the graphs in a data folder, the default graph first."""
    names = {path.name for path in data.glob(f"{_FOLDER}/*/")} - {DEFAULT_GRAPH}
    return [DEFAULT_GRAPH, *sorted(filter(is_graph_name, names))]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
