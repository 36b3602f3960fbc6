"""The graph, in flat arrays, readable as of any stamp that is still in its log of changes."""

from fyke.store.graph import Graph, Pin, Statistics, Vocabulary

__all__ = ["Graph", "Pin", "Statistics", "Vocabulary"]
