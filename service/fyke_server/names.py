"""What users may call things. Each rule completes a message that begins "a graph's", say."""

import ipaddress
import re
from pathlib import Path

# Of a query, a sink, a source or a mapping. It stays as it is in a URL, a file name or a label.
NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$"
NAME_RULE = "name has up to 128 of A-Z, a-z, 0-9, _, . and -, and starts with no . or -"
# A graph's is also part of a topic's name, where a dot parts the names.
GRAPH_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,63}$"
GRAPH_RULE = "name has up to 64 of A-Z, a-z, 0-9, _ and -, and does not start with -"
TOPIC_PATTERN = r"^[A-Za-z0-9._-]{1,249}$"  # Kafka's own rule.


def is_graph_name(text: str) -> bool:
    return re.fullmatch(GRAPH_PATTERN, text) is not None


DEFAULT_GRAPH = "default"
_FOLDER = "graphs"


def graph_folder(data: Path, graph: str) -> Path:
    """Each graph's folder has the same files. That of the default graph is the data folder."""
    return data if graph == DEFAULT_GRAPH else data / _FOLDER / graph


def stored_graphs(data: Path) -> list[str]:
    """The default graph, and then the others that have a folder."""
    names = {path.name for path in data.glob(f"{_FOLDER}/*/")} - {DEFAULT_GRAPH}
    return [DEFAULT_GRAPH, *sorted(filter(is_graph_name, names))]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
