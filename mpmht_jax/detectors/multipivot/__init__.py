"""The multi-pivot detectors, which are variants of `algorithm1.py`. Their kernels are in `cpp/`."""
