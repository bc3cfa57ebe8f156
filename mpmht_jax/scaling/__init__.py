"""LLR scalings: Flax modules called as `module.apply(params, llr, alpha, context)`."""
