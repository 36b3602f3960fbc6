"""Subgraph matching: one search, with SymBi's index or with none.

Paper: Min, Park, Park, Giammarresi, Italiano and Han, "Symmetric Continuous Subgraph Matching with
Bidirectional Dynamic Programming", PVLDB 14(8), 2021.

A vertex is a node of the pattern, and a node is one of the graph.
"""
