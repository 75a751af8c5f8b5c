"""Estimating a moving channel from the known pads of a single-carrier signal."""
