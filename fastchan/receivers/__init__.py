"""Samples in, symbols out: an estimator and an equalizer, with stream state."""
