"""The speed of subgraph queries in the library.

    python -m benchmarks.subgraph [--workloads DIR --expected TSV] [--part NAME] [--symbi PATH] ...
    python -m benchmarks.subgraph.report

The first measures, and replaces those parts of a JSON file. The second writes that file's tables
into the docs. `peers`, `threads`, `many`, `single` and `scale` are the parts.
"""

from pathlib import Path

RESULTS = Path("benchmarks/subgraph/results.json")
