"""Ground vehicles: what all kinds share, and a package for each."""
