"""Closed-loop simulation, reachable sets, verification, benchmarks and plots."""
