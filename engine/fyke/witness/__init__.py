"""Witnesses: the nodes and edges that make one row true.

A graph that holds only the witness gives the same row. A witness is small, but not always minimal.
"""

from fyke.witness.evidence import Witness
from fyke.witness.search import WitnessSearch

__all__ = ["Witness", "WitnessSearch"]
