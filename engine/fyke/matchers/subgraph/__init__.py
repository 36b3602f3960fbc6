"""Subgraph matching, by one of two algorithms that `matcher` chooses between.

`planned` searches by plans that are fixed in advance, and keeps no index. `symbi` keeps an index
for each query, and chooses its order anew for each partial match.

A vertex is a node of the pattern, and a node is a node of the graph. An arc is a pattern edge seen
from one of its ends. A link is an edge of the graph that fits an arc. An option is one way to make
a choice of the search, and a domain is the options that a vertex has left.
"""
