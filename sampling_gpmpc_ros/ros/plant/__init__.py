"""The `plant` node: a simulated system behind the topics of a real one."""
