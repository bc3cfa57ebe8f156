"""Monte Carlo runs: counting, stopping, storing and the statistics of the counts."""
