"""Lattice reduction, and the multi-pivot search in a reduced basis."""
