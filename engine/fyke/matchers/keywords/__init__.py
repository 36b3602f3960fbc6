"""Keyword search: the roots that have every keyword within a bound, and their distances.

An edge leads from a parent to a child, toward the keywords.

Paper: IncKWS, in Fan, Hu and Tian, "Incremental Graph Computations: Doable and Undoable", SIGMOD
2017, section 4.2.

    kdist(u)[k].dist  level - 1      kdist(u)[k].next  next      b  bound      q  queue
"""
