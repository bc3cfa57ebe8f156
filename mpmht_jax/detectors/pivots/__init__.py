"""The steps of the multi-pivot search and of its LLRs."""
