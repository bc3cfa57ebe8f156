"""Parity-check matrices in files."""
