"""Resolve a syntax tree's variables, and check its types. Start at `binder.Binder`."""
