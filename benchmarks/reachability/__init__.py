"""Paths, components and keyword search against recomputing: `python -m benchmarks.reachability`."""
