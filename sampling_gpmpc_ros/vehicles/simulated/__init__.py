"""What simulates and judges any ground vehicle."""
