"""Graph simulation: plain, bounded, regular, dual and strong.

Papers:
- Fan, Wang and Wu, "Incremental Graph Pattern Matching", TODS 38(3), 2013 ("Incremental").
- Fan, Li, Ma, Tang and Wu, "Adding regular expressions to graph reachability and pattern queries",
  Frontiers of Computer Science 6(3), 2012 ("Regular").
- Ma, Cao, Fan, Huai and Wo, "Capturing Topology in Graph Pattern Matching", PVLDB 5(4), 2011
  ("Topology").

Roles and needs are those of `fyke.analysis.roles`. A pair is a role and a node. It is a candidate
if the node passes the role's test, and is held if it is in the maximum simulation.
"""
