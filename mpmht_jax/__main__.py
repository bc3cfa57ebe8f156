"""`python -m mpmht_jax` is the `mpmht` command."""

from mpmht_jax.cli import main

main(prog_name="mpmht")
