"""Learning the numbers in a link or a receiver with optax."""
