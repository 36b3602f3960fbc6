"""The graph store: flat arrays that can be read as of any stamp still in the store's log."""

from fyke.store.graph import Graph, Pin, Statistics, Vocabulary

__all__ = ["Graph", "Pin", "Statistics", "Vocabulary"]
