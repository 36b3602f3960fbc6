"""SymBi: an adaptive search, guided by a candidate space that is kept for each query.

`dcs` maintains the candidate space, `search` extends partial matches within it, and `updates`
alternates between the two for each change in the log.
Paper: Min, Park, Park, Giammarresi, Italiano and Han, "Symmetric Continuous Subgraph Matching with
Bidirectional Dynamic Programming", PVLDB 14(8), 2021.
"""
