"""What scans and maps show: occupied points in the frame of the state."""
