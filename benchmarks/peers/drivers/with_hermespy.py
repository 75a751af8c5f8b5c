"""HermesPy's fading channels. Only `propagate` is timed, not the drawing of a channel."""

import importlib.metadata
from typing import Any

import numpy as np
from hermespy.channel import TDL, MultipathFadingChannel, TDLType
from hermespy.core import Signal
from hermespy.simulation import SimulatedDevice
from serve import Result, read, serve, timer


def _options(doppler: float) -> dict[str, Any]:
    """Its `doppler_frequency` acts as radians a second."""
    return {"num_sinusoids": 16, "doppler_frequency": 2 * np.pi * doppler, "seed": 1}


def _through(model: Any, rate: float, x: Any, probe: Any, n_calls: int) -> Result:
    ends = [SimulatedDevice(bandwidth=rate, oversampling_factor=1) for _ in range(2)]
    draws = [model.realize().sample(*ends) for _ in range(n_calls)]
    signal, sounding = (Signal.Create(values[None], rate) for values in (x, probe))
    outputs = [np.asarray(draw.propagate(sounding))[0, : len(probe)] for draw in draws]
    return outputs, timer(lambda: draws[0].propagate(signal), len(x))


def gains(doppler: float, n: int, n_calls: int) -> Result:
    ones = np.ones(n, complex)
    return _through(MultipathFadingChannel([0], [1], [0], **_options(doppler)), 1.0, ones, ones, n_calls)


def channel(doppler: float, rate: float, n_soundings: int) -> Result:
    return _through(TDL(TDLType.C, 300e-9, **_options(doppler)), rate, read(0), read(1), n_soundings)


if __name__ == "__main__":
    serve(importlib.metadata.version("hermespy"), gains=gains, channel=channel)
