"""Equalizers: one file a method."""

from fastchan.equalize.banded import BandedEqualizer
from fastchan.equalize.ici_free import IciFreeEqualizer

__all__ = [
    "BandedEqualizer",
    "IciFreeEqualizer",
]
