"""Compile expressions to instructions, which one kernel evaluates for conditions and columns."""
