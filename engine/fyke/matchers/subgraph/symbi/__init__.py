"""SymBi: an adaptive search, guided by a candidate space that is kept for each query."""
