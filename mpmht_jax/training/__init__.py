"""Learning a scaling's parameters with optax."""
