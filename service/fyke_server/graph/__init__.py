"""One graph of a server. Start at `machine.py`, where every command is applied."""
