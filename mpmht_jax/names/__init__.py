"""The names by which commands and study files know parts."""
