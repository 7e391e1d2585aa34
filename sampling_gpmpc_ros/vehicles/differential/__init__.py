"""A robot with differential drive or skid steering."""
