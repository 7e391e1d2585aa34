"""In place of Nav2's controller server."""
