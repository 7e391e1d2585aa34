"""Gaussian processes with derivatives."""
