"""Who sends what, and the air between them and the receive antennas."""
