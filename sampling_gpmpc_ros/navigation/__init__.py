"""The way of any ground vehicle: roads and paths, sensing, what is occupied, lines and stops."""
