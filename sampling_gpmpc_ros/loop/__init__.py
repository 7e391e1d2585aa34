"""A controller in time: its clock, delay and model swap, and what a scenario and a plant are."""
