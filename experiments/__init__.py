"""The studies behind the manual's results. Their scripts print units such as µs on any stream."""

from mpmht_jax.cli.streams import spell_out_missing_characters

spell_out_missing_characters()
