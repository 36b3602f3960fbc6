"""Subgraph matching: one search, with SymBi's index or with none.

Paper: Min, Park, Park, Giammarresi, Italiano and Han, "Symmetric Continuous Subgraph Matching with
Bidirectional Dynamic Programming", PVLDB 14(8), 2021.

A vertex is a node of the pattern, and a node is a node of the graph. An arc is a pattern edge seen
from one of its ends. A link is an edge of the graph that fits an arc. An option is one way to make
a choice of the search, and a domain is the options that a vertex has left.
"""
