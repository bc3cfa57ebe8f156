"""Whole jobs, such as comparing scalings or decoding a capture, and the figures."""
