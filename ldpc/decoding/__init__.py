"""Belief propagation, with its CPU kernel beside it."""
