"""The simulations against recomputing them. Run `python -m benchmarks.simulation`."""
