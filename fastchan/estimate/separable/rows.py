"""A common phase and a timing offset for each row: phase noise, a drifting clock, packets received apart.

Both turn a whole row at once, so they can be measured on a few pilots and applied to all of its cells. A
Doppler spectrum can describe them too, but then each delay must be followed on its own.
"""

import dataclasses

import numpy as np
import scipy

from fastchan.estimate.separable.bases import Spectrum, abs2, energy, phasors, product
from fastchan.estimate.separable.patch import Findings, cross_arms
from fastchan.estimate.separable.pilots import Array, Axis, Pilots, median
from fastchan.estimate.separable.tiles import fit_tiles

#: The largest timing offset sought between rows, in resolution cells (about a sample each).
_MAX_SLIP = 32


def fit_grid(pilots: Pilots, out: Array) -> list[Findings]:
    """Write the response to `out`: from the rows as they are, or aligned, whichever is more likely."""
    plain = fit_tiles(pilots, out)
    count, (n_rows, n_columns) = pilots.count, pilots.values.shape
    noise, spare = _mean(plain, "noise_var"), count - n_columns - n_rows
    power = energy(pilots.values) / count
    is_cheap = _mean(plain, "freedom") < 0.05 and noise < power / 2 and cross_arms(pilots) is None
    if (
        is_cheap
        or n_rows < 3
        or spare < max(n_rows // 2, 3)
        or power == 0
        or all(
            len(patch.shifts.rates) == 1 and noise < power / 2 and patch.noise_var < 1e-10 * power
            for patch in plain
        )
    ):
        return plain

    axis = Axis(pilots, 1)
    template, delays, phases = _register(pilots, axis)
    misfit = energy(
        pilots.values * _turns(axis.positions, delays, phases).conj() - pilots.amplitudes * template
    )
    if not 0 < misfit < 4 * noise * spare:  # the channel itself moves
        return plain

    # Each row's measurements are as good as its pilots are strong and far apart.
    times, strength = pilots.coordinates[0], np.square(pilots.amplitudes) * abs2(template) + 1e-30
    totals, variance = strength.sum(axis=1), misfit / spare / (8 * np.pi**2)
    spreads = strength @ axis.positions**2 - (strength @ axis.positions) ** 2 / totals
    rows = pilots.lines[0]
    delays, _, delay_cost = _track(times, rows, delays, variance / np.maximum(spreads, 1e-3 * totals))
    delays -= (mean_delay := delays[rows].mean())
    matched = pilots.values * pilots.amplitudes * template.conj()
    gains = (matched * phasors(-delays[rows] - mean_delay, axis.positions)).sum(axis=1)
    phases, shift, phase_cost = _track(times, rows, _unwrapped(gains, times[rows]), variance / totals)

    values = pilots.values * _turns(axis.positions, delays[rows], phases[rows]).conj()
    response = np.empty_like(out)
    aligned = fit_tiles(dataclasses.replace(pilots, values=values), response)
    if (_mean(plain, "cost") - _mean(aligned, "cost")) * count < delay_cost + phase_cost + 5:
        return plain
    response *= phasors(delays, axis.cells, out.dtype)
    np.multiply(response, np.exp(2j * np.pi * phases).astype(out.dtype)[:, None], out=out)
    return [
        dataclasses.replace(patch, shifts=Spectrum(patch.shifts.rates + shift, patch.shifts.powers))
        for patch in aligned
    ]


def _mean(findings: list[Findings], name: str) -> float:
    return sum(getattr(patch, name) * patch.n_pilots for patch in findings) / sum(
        patch.n_pilots for patch in findings
    )


def _turns(positions: Array, delays: Array, phases: Array) -> Array:
    return phasors(delays, positions) * np.exp(2j * np.pi * phases)[:, None]


def _register(pilots: Pilots, axis: Axis) -> tuple[Array, Array, Array]:
    """One response for all rows, and the delay and phase (in turns) that best match each row to it."""
    x, weights, matched = axis.positions, np.square(pilots.amplitudes), pilots.values * pilots.amplitudes
    bands = np.count_nonzero(weights, axis=1) / len(x)  # each row's alias period
    first = int(np.argmax(bands))
    band = bands[first]

    def search(cells: Array, periods: Array, reach: float, centre: float) -> Array:
        """The best delay of each row, within its alias period around `centre`."""
        n_trials = int(3 * reach * axis.span) + 1
        trials = np.arange(-n_trials, n_trials + 1) / (3 * axis.span)
        merits = abs2(product(cells / (abs(cells).max() or 1), phasors(x, -centre - trials), np.complex64))
        distances = abs(trials) / periods[:, None]
        return centre + trials[(merits * np.where(distances > 0.5, 0, 1 - distances**2)).argmax(axis=1)]

    carrier = np.exp(
        2j * np.pi * search(matched[[first]], bands[[first]], min(band / 2, 512 / axis.span), 0.0) * x
    )

    def average(sums: Array, totals: Array) -> Array:
        if band > 0.7:
            return sums / np.maximum(totals, 1e-300)
        # Rows on different columns are tied to one another by the response's smoothness alone.
        return carrier * _low_pass(x, sums * carrier.conj(), totals, 0.4 * band)

    template, delays = average(matched[first], weights[first]), np.zeros(len(bands))
    for n_rounds in range(5):
        cells = matched * template.conj()
        if n_rounds < 2:
            delays = search(cells, bands, min(band / 2, _MAX_SLIP / axis.span), median(delays))
        for _ in range(2):  # Newton's method on each row's peak
            sums, slopes, curves = product(cells * phasors(-delays, x), np.vander(2 * np.pi * x, 3, True)).T
            bend = (curves * sums.conj()).real - abs2(slopes)
            move = np.divide(
                (slopes * sums.conj()).imag,
                bend,
                out=np.zeros(len(bend)),
                where=bend > 1e-9 * abs2(slopes) + 1e-300,
            )
            delays += np.clip(move, -0.2 / axis.span, 0.2 / axis.span)
        phases = np.angle((cells * phasors(-delays, x)).sum(axis=1)) / (2 * np.pi)
        template = average((matched * _turns(x, delays, phases).conj()).sum(axis=0), weights.sum(axis=0))
    return template, delays, phases


def _low_pass(x: Array, sums: Array, weights: Array, cutoff: float) -> Array:
    """The values sums / weights, smoothed by a penalty on the third derivative. `cutoff` is in cycles a step."""
    n = len(x)
    stencils = np.lib.stride_tricks.sliding_window_view(x, 4)
    differences = stencils[:, :, None] - stencils[:, None, :] + np.eye(4)
    stencils = 6 / differences.prod(axis=2) / (2 * np.pi * cutoff) ** 3
    bands = np.zeros((4, n))
    for i in range(4):
        for j in range(i + 1):
            bands[i - j, j : j + n - 3] += stencils[:, i] * stencils[:, j]
    bands[0] += weights / weights.mean() + 1e-12 * bands[0] + 1e-9
    return scipy.linalg.solveh_banded(bands, sums / weights.mean(), lower=True, check_finite=False)


def _unwrapped(gains: Array, times: Array) -> Array:
    """The phases in turns, with each step nearest to that of the mean carrier offset."""
    steps, gaps = gains[1:] * gains[:-1].conj(), np.diff(times)
    is_usual = gaps < 1.5 * median(gaps)
    expected = np.angle(steps[is_usual].sum()) * gaps / gaps[is_usual].mean()
    return np.cumsum(np.r_[np.angle(gains[0]), expected + np.angle(steps * np.exp(-1j * expected))]) / (
        2 * np.pi
    )


def _track(times: Array, rows: Array, measured: Array, variances: Array) -> tuple[Array, float, float]:
    """Smooth measurements on some rows as a drift plus a random walk, whose pace has maximum likelihood.

    Returns the value on every row, the drift, and what the walk adds to minus the log-likelihood.
    """
    steps, gaps = np.diff(measured), np.diff(times[rows])
    variances = np.clip(variances, 1e-6 * median(variances), 1e6 * median(variances))
    largest = (steps @ steps + median(variances)) / gaps.sum()
    paces = np.r_[0, largest * 0.3 ** np.arange(8)]
    options = []
    for pace in paces:
        # The steps between measurements have a tridiagonal covariance.
        bands = [pace * gaps + variances[1:] + variances[:-1], -variances[1:]]
        factor = scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False)
        by_steps, by_gaps = scipy.linalg.cho_solve_banded(
            (factor, True), np.c_[steps, gaps], check_finite=False
        ).T
        information = gaps @ by_gaps
        drift = gaps @ by_steps / information
        drift *= 1 - 1 / max(drift**2 * information, 1)  # to zero, where it is within its own error
        weights = by_steps - drift * by_gaps
        volume = np.log(factor[0]).sum()
        options.append(
            (
                volume + weights @ (steps - drift * gaps) / 2 + (pace > 0),
                volume + pace * (gaps @ weights**2) / 2,
                drift,
                weights,
            )
        )
    _, cost, drift, weights = min(options, key=lambda option: option[0])
    smoothed = measured + variances * np.diff(weights, prepend=0, append=0)
    return (
        np.interp(times, times[rows], smoothed - drift * times[rows]) + drift * times,
        drift,
        cost - options[0][1],
    )
