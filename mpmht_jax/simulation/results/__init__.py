"""Counts, intervals, tables and run folders."""
