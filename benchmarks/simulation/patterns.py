"""The patterns of the simulation benchmarks."""

from benchmarks.graphs import TYPES

# Edges as (source, target, type, bound). A node's label is its letter.
SHAPES = {
    "tree of 5": [("a", "b", "R", 2), ("a", "c", "S", 3), ("b", "d", "S", 2), ("b", "e", "R", 1)],
    "ring of 4": [("a", "b", "R", 2), ("b", "c", "S", 3), ("c", "d", "R", 2), ("d", "a", "S", 3)],
    "mixed 8": [
        *[("a", "b", "R", 2), ("b", "c", "S", 3), ("c", "a", "R", 3), ("d", "a", "S", 2)],
        *[("e", "b", "R", 1), ("f", "c", "S", 2), ("c", "g", "R", 3), ("h", "d", "R", 2)],
    ],
}
# A ball's radius is its pattern's diameter, and four hops reach most of a power-law graph.
STRONG_SHAPES = {
    "star of 4": [("a", "b", "R", 1), ("a", "c", "S", 1), ("d", "a", "R", 1)],
    "kite of 4": [("a", "b", "R", 1), ("b", "c", "S", 1), ("c", "a", "R", 1), ("a", "d", "S", 1)],
    "tree of 5": SHAPES["tree of 5"],
}
KINDS = {
    "simulation": ("simulation", "auto"),
    "dual": ("dual_simulation", "auto"),
    "bounded": ("simulation", "auto"),
    "landmarks": ("simulation", "landmarks"),
    "regular": ("simulation", "auto"),
    "strong": ("strong_simulation", "auto"),
}


def definitions(kind: str) -> dict[str, dict[str, str]]:
    def edge_text(src: str, dst: str, edge_type: str, bound: int) -> str:
        other = TYPES.replace(edge_type, "")
        if kind == "regular":
            arrow = f"-/ :{edge_type}*1..{bound} :{other}{'+' if bound == 3 else '*1..2'} /->"
        else:
            arrow = (
                f"-[:{edge_type}*1..{bound}]->"
                if kind in ("bounded", "landmarks")
                else f"-[:{edge_type}]->"
            )
        narrowed = " {chosen: true}" if kind == "strong" else ""
        return f"({src}:{src.upper()}{narrowed}){arrow}({dst}:{dst.upper()}{narrowed})"

    semantics, index = KINDS[kind]
    return {
        name: {
            "query": "MATCH " + ", ".join(edge_text(*edge) for edge in edges),
            "semantics": semantics,
            "index": index,
        }
        for name, edges in (STRONG_SHAPES if kind == "strong" else SHAPES).items()
    }
