"""Graph simulation: plain, bounded, regular, dual and strong.

Papers:
- Fan, Wang and Wu, "Incremental Graph Pattern Matching", TODS 38(3), 2013 ("Incremental").
- Fan, Li, Ma, Tang and Wu, "Adding regular expressions to graph reachability and pattern queries",
  Frontiers of Computer Science 6(3), 2012 ("Regular").
- Ma, Cao, Fan, Huai and Wo, "Capturing Topology in Graph Pattern Matching", PVLDB 5(4), 2011
  ("Topology").

A role is a node of the minimised pattern. A need is a path that must lead from one role to another,
its goal. A pair is a role and a node. It is a candidate if the node passes the role's test, and is
held if it is in the maximum simulation. A route is a path's automaton, a stage is a strongly
connected part of a route, and a place is a node in one of a route's states.
"""
