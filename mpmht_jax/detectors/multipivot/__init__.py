"""The multi-pivot detectors: each step in JAX, with its C++ kernel beside it."""
