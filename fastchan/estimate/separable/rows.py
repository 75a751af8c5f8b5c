"""A phase, a gain and a timing offset for each row: phase noise, AGC, a drifting clock, separate packets.

They act on a whole row at once, so they can be measured on a few pilots and applied to all of its cells. A
Doppler spectrum can describe them too, but then each delay must be followed on its own.
"""

import dataclasses

import numpy as np
import scipy

from fastchan.estimate.separable.bases import Spectrum, abs2, energy, phasors, product
from fastchan.estimate.separable.patch import Findings, cross_arms
from fastchan.estimate.separable.pilots import Array, Axis, Pilots, median
from fastchan.estimate.separable.tiles import fit_tiles
from fastchan.estimate.separable.tracks import Track, smooth_track

#: The largest timing offset sought between rows, in resolution cells (about a sample each).
_MAX_SLIP = 32


def fit_grid(pilots: Pilots, out: Array) -> list[Findings]:
    """Write the response to `out`: from the rows as they are, or aligned, whichever is more likely."""
    plain = fit_tiles(pilots, out)
    if not _has_room(pilots, plain):
        return plain
    axis, rows = Axis(pilots, 1, max_span=2 * len(pilots.coordinates[1])), pilots.lines[0]
    tracks = _measure(pilots, axis, _mean(plain, "noise_var"))
    if tracks is None:
        return plain

    delays, phases, log_gains = (track.values for track in tracks)
    gains = np.exp(log_gains - log_gains[rows].mean())
    values = pilots.values * _turns(axis.positions, delays[rows], phases[rows]).conj()
    amplitudes = pilots.amplitudes * gains[rows, None]
    response = np.empty_like(out)
    aligned = fit_tiles(dataclasses.replace(pilots, values=values, amplitudes=amplitudes), response)
    saving = (_mean(plain, "cost") - _mean(aligned, "cost")) * pilots.count
    if saving < sum(track.cost for track in tracks) + 3:
        return plain
    response *= phasors(delays, axis.cells, out.dtype)
    np.multiply(response, (gains * np.exp(2j * np.pi * phases)).astype(out.dtype)[:, None], out=out)
    return [
        dataclasses.replace(patch, shifts=Spectrum(patch.shifts.rates + tracks[1].drift, patch.shifts.powers))
        for patch in aligned
    ]


def _has_room(pilots: Pilots, plain: list[Findings]) -> bool:
    """Whether there are pilots enough to align the rows, and anything to gain by it."""
    n_rows, n_columns = pilots.values.shape
    if n_rows < 3 or pilots.count - n_columns < 1.5 * n_rows + 3:
        return False
    noise, power = _mean(plain, "noise_var"), energy(pilots.values) / pilots.count
    if noise <= 1e-10 * power and all(len(patch.shifts.rates) == 1 for patch in plain):
        return False
    # With a coefficient for every 20 pilots, the fit's own error adds 0.2 dB to the noise.
    return _mean(plain, "freedom") > 0.05 or noise > power / 2 or cross_arms(pilots) is not None


def _measure(pilots: Pilots, axis: Axis, noise: float) -> tuple[Track, Track, Track] | None:
    """The rows' delays, phases (in turns) and log gains. None if they are too little, or nothing, to explain."""
    times, rows, x = pilots.coordinates[0], pilots.lines[0], axis.positions
    template, delays = _register(pilots, axis)
    strength = np.square(pilots.amplitudes) * abs2(template)
    if not strength.any():
        return None
    totals = np.maximum(strength.sum(axis=1), 1e-12 * strength.max())
    matched = pilots.values * pilots.amplitudes * template.conj()
    gains = (matched * phasors(-delays, x)).sum(axis=1) / totals
    misfit = energy(pilots.values - pilots.amplitudes * template * phasors(delays, x) * gains[:, None])
    misfit = max(misfit, 1e-14 * energy(pilots.values)) / (pilots.count - len(x) - 1.5 * len(rows))
    if misfit > 4 * noise + 1e-12 * energy(pilots.values) / pilots.count:  # the channel itself moves
        return None

    # A row's measurements are as good as its pilots are strong and far apart.
    powers = (abs2(gains) * totals + misfit) / (totals + misfit)  # 1 where the pilots are lost in the noise
    variances = misfit / (2 * totals * powers)
    spreads = np.maximum(strength @ x**2 / totals - (strength @ x / totals) ** 2, 1e-3)
    delay = smooth_track(times, rows, delays, variances / spreads / (2 * np.pi) ** 2)
    gains = (matched * phasors(-delay.values[rows], x)).sum(axis=1) / totals
    phase = smooth_track(times, rows, _unwrapped(gains, times[rows]), variances / (2 * np.pi) ** 2)
    sizes = np.log(powers) / 2
    gain = smooth_track(times, rows, sizes, variances)
    if not (delay.cost or phase.cost or gain.cost or delay.drift):
        return None
    return (
        dataclasses.replace(delay, values=delay.values - delay.values[rows].mean()),
        phase,
        dataclasses.replace(gain, values=np.clip(gain.values, sizes.min(), sizes.max())),
    )


def _mean(findings: list[Findings], name: str) -> float:
    return sum(getattr(patch, name) * patch.n_pilots for patch in findings) / sum(
        patch.n_pilots for patch in findings
    )


def _turns(positions: Array, delays: Array, phases: Array) -> Array:
    return phasors(delays, positions) * np.exp(2j * np.pi * phases)[:, None]


def _register(pilots: Pilots, axis: Axis) -> tuple[Array, Array]:
    """One response for all rows, and the delay that best matches each row to it."""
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
        if band > 0.7 or len(x) < 4:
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
    return template, delays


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
