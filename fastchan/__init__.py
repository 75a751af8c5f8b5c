"""Simulate, estimate and equalize radio channels that change while a signal crosses them."""

from fastchan._checks import SetupWarning

__version__ = "0.1.0"

__all__ = ["SetupWarning"]
