"""Channel models: `channel(key, (draws, Nr, Nt))` returns `h` with entries of mean power 1."""
