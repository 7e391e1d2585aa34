"""A risk that the user sets: the samples that decide a plan, its audit, and the real misses."""
