"""Figures for papers, and their numbers as tables."""
