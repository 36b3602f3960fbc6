"""Graphs and frames that are already in memory as events, and a replay of them in one call."""
