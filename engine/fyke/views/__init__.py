"""Views: the part of the graph that a query sees, as masks of the variables that elements fit."""
