"""The steps that every multi-pivot search shares."""
