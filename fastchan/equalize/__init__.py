"""Equalizers: one file a method."""
