"""LLR scalings: parts that are called as `scaling(llr, alpha, context)`."""
