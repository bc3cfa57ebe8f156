"""Channels and captures in users' files, mapped into memory so that size does not matter."""
