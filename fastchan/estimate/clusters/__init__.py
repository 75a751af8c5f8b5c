"""Estimating moving taps from clusters of pilots in each OFDM symbol (Tang et al., 2007)."""
