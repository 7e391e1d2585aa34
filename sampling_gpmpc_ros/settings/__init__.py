"""The one parameter schema, shared by the nodes, the command line and the docs."""
