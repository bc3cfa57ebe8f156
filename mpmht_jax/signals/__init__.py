"""Constellations, random draws and small linear algebra."""
