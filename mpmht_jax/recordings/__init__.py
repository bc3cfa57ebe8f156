"""Arrays in users' files, mapped into memory so that their size does not matter."""
