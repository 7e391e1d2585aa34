"""Lines, edges, track files and maps."""
