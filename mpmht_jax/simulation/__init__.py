"""Monte Carlo runs: mapping the link over frames until a stop rule holds."""
