"""The steps of the sphere, K-best, exhaustive and lattice searches."""
