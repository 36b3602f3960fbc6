"""What users may call things. Each rule completes a message that begins "a graph's", say."""

import re

# Of a query, a sink, a source or a mapping. It stays as it is in a URL, a file name or a label.
NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$"
NAME_RULE = "name has up to 128 of A-Z, a-z, 0-9, _, . and -, and starts with no . or -"
# A graph's is also part of a topic's name, where a dot parts the names.
GRAPH_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,63}$"
GRAPH_RULE = "name has up to 64 of A-Z, a-z, 0-9, _ and -, and does not start with -"
TOPIC_PATTERN = r"^[A-Za-z0-9._-]{1,249}$"  # Kafka's own rule.


def is_graph_name(text: str) -> bool:
    return re.fullmatch(GRAPH_PATTERN, text) is not None
