"""What every detector inherits: checked, normalised input, run a tile at a time."""
