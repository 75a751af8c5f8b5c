"""The design of the iterative detector: its tables, and the settings of each pass."""

import math

import numpy as np

from fastchan import _checks
from fastchan.estimate.bem import PilotStage
from fastchan.kernels.detect import DetectTables, PassOptions
from fastchan.kernels.ici import IciTables
from fastchan.modem.constellation import Constellation
from fastchan.receivers.fused import probe_count


def pass_options(
    stage: PilotStage, n_passes: int, n_iterations: int, spacing: float, *, is_fused: bool
) -> list[PassOptions]:
    """`spacing` is the distance between the constellation's levels. The factors here are empirical."""
    prior, first_noise = stage.prior, stage.prior.noise_var + stage.error
    # Where H is nearly singular, errors come in bursts that the variances miss, and wrong neighbours confirm
    # each other. Doubting decisions more breaks that, and costs little while the points lie many deviations
    # apart. The floor keeps the LLRs calibrated at low SNR.
    caution = float(np.clip(0.28 * spacing / math.sqrt(first_noise), 1 + math.sqrt(prior.leakage.sum()), 16))
    # Soft decisions soak up some noise, so the residual reads low. Cautious ones leave some signal in it
    # instead; counted as noise, that would feed on itself from pass to pass.
    soaked = 1.25 / math.sqrt(caution) - 1
    return [
        PassOptions(
            has_decisions=index > 0,
            equalizes=index > 0 or not is_fused,
            refits=index < n_passes - 1,
            # Functions far below the error of the pilots' estimate make no difference to the solver.
            n_functions=max(1, int(np.sum(prior.time_powers > 0.1 * first_noise))),
            max_iterations=min(n_iterations, 6) if index else n_iterations,
            caution=caution,
            soaked=soaked,
            tolerance=0.1 if index else 5.0,
        )
        for index in range(n_passes)
    ]


def detector_tables(stage: PilotStage, constellation: Constellation | None, damping: float) -> DetectTables:
    prior, frame, dtype, real = stage.prior, stage.prior.frame, stage.dtype, _checks.real_dtype(stage.dtype)
    n_fft, modes, n_probes = frame.n_fft, prior.delay_basis, probe_count(stage)
    # A symbol with more power than the pattern's mean would overshoot with a whole step.
    loads, kinds = np.unique(prior.loads.round(9), axis=0, return_inverse=True)
    peaks = np.array([np.linalg.eigvalsh(modes.conj().T @ (load[:, None] * modes))[-1] for load in loads])
    points = (constellation or Constellation("qpsk")).points
    return DetectTables(
        IciTables(
            prior.bins.astype(np.int64),
            np.exp(-2j * np.pi * np.arange(n_fft) / n_fft).astype(dtype),
            (prior.time_basis.T / np.sqrt(n_fft)).astype(real, order="C"),
        ),
        probes=prior.time_basis[(2 * np.arange(n_probes) + 1) * n_fft // (2 * n_probes)].astype(
            real, order="C"
        ),
        synthesis=modes.astype(dtype, order="C"),
        analysis=modes.conj().T.astype(dtype, order="C"),
        pilots=frame.pilots[:, prior.bins].astype(dtype, order="C"),
        data_mask=frame.data_mask[:, prior.bins].astype(real, order="C"),
        steps=(1 / (damping * np.maximum(peaks, 1)))[kinds.ravel()].astype(real),
        levels=np.unique(points.real).astype(real),
        is_diagonal=len(points) == 2,
        round_off=16 * float(np.finfo(dtype).eps),
    )
