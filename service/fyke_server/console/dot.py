"""A program that has Graphviz place boxes and route the arrows between them, JSON to JSON.

Graphviz keeps loops, parallel edges and labels clear of each other. PyGraphviz's wheels bundle it
and depend on nothing, whereas the wheels that carry a JavaScript graph library also bring IPython,
Dash or Streamlit.
"""

import json
import sys
from typing import Any

from pygraphviz import AGraph  # type: ignore[import-untyped]

_POINTS_PER_INCH = 72  # A point stands for a pixel.
_BLANK_LABEL = (
    '<<table fixedsize="true" border="0" width="{width}" height="{height}">'
    "<tr><td></td></tr></table>>"
)

Json = dict[str, Any]


def _inches(box: Json) -> dict[str, float]:
    return {side: box[side] / _POINTS_PER_INCH for side in ("width", "height")}


def _graph_of(sketch: Json) -> AGraph:
    graph = AGraph(directed=True, strict=False, nodesep=0.45, ranksep=0.45)
    graph.node_attr.update(shape="box", fixedsize=True, label="")
    for number, box in enumerate(sketch["nodes"]):
        graph.add_node(number, **_inches(box))
    for number, edge in enumerate(sketch["edges"]):
        src, dst = edge["src"], edge["dst"]
        if src == dst and graph.has_edge(src, dst):
            # A second loop would cross the label of the first, so it passes through a label node.
            graph.add_node(label := f"label {number}", **_inches(edge))
            graph.add_edge(src, label, id=f"out {number}", arrowhead="none")
            graph.add_edge(label, dst, id=number)
        else:
            graph.add_edge(src, dst, id=number, label=_BLANK_LABEL.format(**edge))
    return graph


def lay_out(sketch: Json) -> Json:
    """Return the centre of each box and the course of each edge, with y growing downwards."""
    placed = json.loads(_graph_of(sketch).draw(format="json0", prog="dot"))
    *_, width, height = map(float, placed["bb"].split(","))
    nodes = {node["name"]: node["pos"] for node in placed["objects"]}
    edges = {edge["id"]: edge for edge in placed.get("edges", [])}

    def point(text: str) -> tuple[float, float]:
        x, y = map(float, text.split(","))
        return x, height - y

    def course(number: int) -> Json:
        edge = edges[str(number)]
        tip, *curve = map(point, edge["pos"].removeprefix("e,").split())
        if out := edges.get(f"out {number}"):
            curves, label = [[*map(point, out["pos"].split())], curve], nodes[f"label {number}"]
        else:
            curves, label = [curve], edge["lp"]
        return {"curves": curves, "tip": tip, "label": point(label)}

    return {
        "width": width,
        "height": height,
        "nodes": [point(nodes[str(number)]) for number in range(len(sketch["nodes"]))],
        "edges": [course(number) for number in range(len(sketch["edges"]))],
    }


if __name__ == "__main__":
    json.dump(lay_out(json.load(sys.stdin)), sys.stdout)
