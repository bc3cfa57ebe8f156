"""Whole jobs: compare, diagnose and detect."""
