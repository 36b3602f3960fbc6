"""Conveniences for notebooks: graphs and data frames as events, and a replay in one call."""
