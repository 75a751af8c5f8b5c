"""Equalizers: one file a method."""

from fastchan.equalize.banded import BandedEqualizer
from fastchan.equalize.ici_free import IciFreeEqualizer
from fastchan.equalize.padded import KspEqualizer

__all__ = [
    "BandedEqualizer",
    "IciFreeEqualizer",
    "KspEqualizer",
]
