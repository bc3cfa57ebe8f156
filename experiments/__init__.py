"""The studies behind the manual's results. Their scripts print units such as µs on any stream."""

from mpmht_jax.cli.runtime import escape_missing_characters

escape_missing_characters()
