"""Reason about simulation patterns without a graph: minimise one, or compare two."""
