"""Subgraph matching by fixed plans, with no index. `docs/search.md` works one plan through.

`planner` turns a pattern into the flat arrays of `plan`, and `interpreter` runs them for each seed
of each change, as `walk` goes through the log. A plan's operations are in `taking`, `intersections`
and `counting`.
"""
