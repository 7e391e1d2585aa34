"""Reachable sets of one input sequence, by each method (the paper's Fig. 2)."""
