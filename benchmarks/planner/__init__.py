"""Measure what a rule costs: in each phrasing, on a busy account, against a peer, and in copies."""
