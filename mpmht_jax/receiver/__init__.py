"""From an observation to decoded bits: front end, detector, scaling and decoder."""
