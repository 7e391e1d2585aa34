"""Simulated cars, a generated circuit, and the judge of a lap."""
