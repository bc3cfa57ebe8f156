"""Codes as data, the standards' tables, and the encoder."""
