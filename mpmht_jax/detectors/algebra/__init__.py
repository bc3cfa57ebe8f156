"""Small matrices, filters and constellations, for many vectors with the batch last."""
