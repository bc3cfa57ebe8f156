"""Where the data and the pilots of a slot lie."""
