"""Estimating moving taps from training bursts that no data reaches (Senol and Tepedelenlioglu, 2021)."""
