"""The `mpmht` command. It only parses and prints, and loads JAX only once a command runs."""

from mpmht_jax.cli.app import main

__all__ = ["main"]
