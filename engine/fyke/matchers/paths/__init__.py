"""Regular path queries: the pairs of nodes between which some walk spells an expression.

Papers:
- Fan, Hu and Tian, "Incremental Graph Computations: Doable and Undoable", SIGMOD 2017 ("Doable").
- Fan, Li, Ma, Tang and Wu, "Adding regular expressions to graph reachability and pattern queries",
  Frontiers of Computer Science 6(3), 2012 ("Regular").

A place is a node in a state of the expression's automaton: a vertex of the product graph. A side is
the end of the path that a search starts from. An origin is a node that passes that end's test, and
a goal passes the other end's. A mark records that an origin reaches a place. Each move from a mark
makes an offer to the place that it leads to, and supports that place's mark if its level is lower.
"""
