"""From the road and what is on it to a target and bounds for each stage."""
