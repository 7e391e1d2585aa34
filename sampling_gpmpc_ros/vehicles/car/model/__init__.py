"""The car's model: its equations, its posterior, its file, and fitting and validating it."""
