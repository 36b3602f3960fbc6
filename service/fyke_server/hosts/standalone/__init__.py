"""A single server, which keeps its graphs in a data folder. Start at `server.py`."""
