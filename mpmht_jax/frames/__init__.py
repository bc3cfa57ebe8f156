"""Whole frames, which join a link to its receivers: counts, losses and retransmissions."""
