"""Regular path queries: the pairs of nodes between which some walk spells an expression.

Papers:
- Fan, Hu and Tian, "Incremental Graph Computations: Doable and Undoable", SIGMOD 2017 ("Doable").
- Fan, Li, Ma, Tang and Wu, "Adding regular expressions to graph reachability and pattern queries",
  Frontiers of Computer Science 6(3), 2012 ("Regular").

A place is a node in a state of the expression's automaton: a vertex of the product graph. A side is
the end that a search starts from, and an origin is a node that passes that end's test.
"""
