"""Samplers: points (N, H, nz) in, values and Jacobians of N functions out."""
