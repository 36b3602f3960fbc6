"""A stream as Drasi's Python source takes it.

Drasi has no window over a pattern's edges, so each edge is deleted here as it leaves its window.
"""

from collections import OrderedDict
from collections.abc import Iterator

from examples.jobs.streams import HOUR, MINUTE

UNITS = {"m": MINUTE, "h": HOUR}


def window_ms(definition: dict, kind: str) -> int | None:
    window = definition.get("window")
    text = window.get(kind) if isinstance(window, dict) else window
    return int(text[:-1]) * UNITS[text[-1]] if text else None


def changes_for(definition: dict, events: list[dict]) -> Iterator[dict]:
    labels: dict[str, list[str]] = {}
    live: dict[str, OrderedDict[str, int]] = {}  # By type, the time of each edge, oldest first.

    def node(name: str, given: list[str] | None, props: dict) -> dict:
        op = "update" if name in labels else "insert"
        current = labels[name] = list(given or labels[name])
        props = props | {"id": name, "gateway": "Gateway" in current}  # In place of a label test.
        return {"op": op, "id": name, "labels": current, "properties": props}

    for event in events:
        for kind, edges in live.items():
            window = window_ms(definition, kind)
            while window and edges and next(iter(edges.values())) <= event["ts"] - window:
                yield {"op": "delete", "id": edges.popitem(last=False)[0], "labels": [kind]}
        if "node" in event:
            yield node(event["node"], event.get("labels"), event.get("props", {}))
            continue
        src, kind, dst = event["src"], event["type"], event["dst"]
        name, edges = event.get("id", f"{src}-{kind}-{dst}"), live.setdefault(kind, OrderedDict())
        known = edges.pop(name, None) is not None
        if event.get("op") == "delete":
            yield {"op": "delete", "id": name, "labels": [kind]}
            continue
        edges[name] = event["ts"]
        yield {
            "op": "update" if known else "insert",
            "id": name,
            "labels": [kind],
            "start_id": src,
            "end_id": dst,
            "properties": event.get("props", {}) | {"ts": event["ts"]},
        }
        if "src_labels" in event:
            yield node(src, event["src_labels"], {})
