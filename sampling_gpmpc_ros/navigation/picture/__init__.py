"""One picture of what is occupied, where and when, and an outline's distances within it."""
