"""The line to drive: one search finds it, and one optimiser shapes it."""
