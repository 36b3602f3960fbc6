"""Strong simulation of one graph whose fragments lie on several workers.

`fragments` reads a file as records, and a worker's records are its site (`sites`). `borders` finds
the nodes that sites share, `balls` brings each site the rest of its centres' balls, and `matching`
runs the engine there. Those are plain functions: `rounds` says which runs where, and `cluster`,
the only module that imports Dask, has them run.
Paper: Ma, Cao, Fan, Huai and Wo, "Capturing Topology in Graph Pattern Matching", section 4.3.
"""
