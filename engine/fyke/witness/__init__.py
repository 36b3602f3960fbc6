"""Witnesses: the nodes and edges that make one row true.

A graph of nothing but a witness gives its row too. It is small, though not always the smallest.
"""

from fyke.witness.evidence import Witness
from fyke.witness.search import WitnessSearch

__all__ = ["Witness", "WitnessSearch"]
