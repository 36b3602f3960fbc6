"""Views: the part of the graph that a query sees. A matcher reads the store only through one."""
