"""Frames, constellations and coding."""

from fastchan.modem.coding import BurstInterleaver, ConvolutionalCode

__all__ = ["BurstInterleaver", "ConvolutionalCode"]
