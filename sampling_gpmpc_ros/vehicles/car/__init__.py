"""The road car."""
