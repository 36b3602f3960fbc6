"""Strong simulation of one graph whose fragments lie on several workers.

A fragment is one file, which `fragments` reads as records. A site is all the records of one worker
(`sites`). `borders` finds the nodes that sites share, and makes each node a centre of one site.
`balls` brings a site all within the pattern's diameter of its centres, and `matching` runs the
engine there. `rounds` says which of those functions runs where, and only `cluster` imports Dask.
Paper: Ma, Cao, Fan, Huai and Wo, "Capturing Topology in Graph Pattern Matching", section 4.3.
"""
