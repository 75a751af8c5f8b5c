"""Frames and constellations."""
