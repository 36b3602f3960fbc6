"""Strongly connected components.

A component is identified by its root: the member whose id has the smallest stable hash, and which
names it in rows. Whatever a step does to a component, the part with the root keeps its rows, so
the work on the other parts is paid for by the rows that change.

Paper: IncSCC, in Fan, Hu and Tian, "Incremental Graph Computations: Doable and Undoable", SIGMOD
2017, section 5.3. The paper also keeps a topological order, but leaves out how to delete an edge.
"""
