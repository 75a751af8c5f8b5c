"""Draw the simulator's statistics (dots) over their closed forms (lines).

python examples/channel_checks.py docs/images/channel_checks.png
"""

import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special, stats

import fastchan as fc

DRAWS = 20_000
RAYLEIGH = fc.Profile([0.0], [0.0])


def gains(profile: fc.Profile, n: int, doppler: float, links: int = DRAWS, **antennas: Any) -> np.ndarray:
    channel = fc.FadingChannel(
        profile, doppler=doppler, sample_rate=1.0, batch_shape=links, rng=1, **antennas
    )
    return channel.path_gains(n)[..., 0]


def compare(axes: Any, label: str, theory: tuple[Any, Any], measured: tuple[Any, Any]) -> None:
    (line,) = axes.plot(*theory, linewidth=1, label=label)
    axes.plot(*measured, ".", color=line.get_color())


def autocorrelation(axes: Any) -> None:
    fine = np.linspace(0, 3, 300)
    for spectrum in ("jakes", "flat", "gaussian"):
        profile = fc.Profile([0.0], [0.0], spectrum=spectrum)
        h = gains(profile, 31, 0.1)
        measured = np.mean(h * h[:, :1].conj(), axis=0).real
        compare(axes, spectrum, (fine, profile.correlation(fine, 1.0).real), (0.1 * np.arange(31), measured))
    axes.set(title="Autocorrelation", xlabel="Doppler x lag")


def level_crossings(axes: Any) -> None:
    fine, levels = np.linspace(-30, 8, 200), np.arange(-30, 9, 3)
    for k in (0, 3):
        envelope_db = 20 * np.log10(abs(gains(fc.Profile([0.0], [0.0], k_factor=k), 50_000, 1e-3, links=400)))
        rates = [np.mean((envelope_db[:, :-1] < at) & (envelope_db[:, 1:] >= at)) / 1e-3 for at in levels]
        rho = 10 ** (fine / 20)
        rice = np.sqrt(2 * np.pi * (k + 1)) * rho * np.exp(-k - (k + 1) * rho**2)
        compare(axes, f"K = {k}", (fine, rice * special.i0(2 * rho * np.sqrt(k * (k + 1)))), (levels, rates))
    axes.set(title="Level crossings / Doppler", xlabel="level over RMS, dB", yscale="log", ylim=(3e-3, 2))


def rice_factor(axes: Any) -> None:
    fine = np.linspace(0, 2.5, 200)
    for k in (0, 3, 10):
        envelope = abs(gains(fc.Profile([0.0], [0.0], k_factor=k), 1, 0.0))
        counts, edges = np.histogram(envelope, 25, (0, 2.5))
        density = stats.rice.pdf(fine, np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
        compare(axes, f"K = {k}", (fine, density), (edges[1:] - 0.05, counts / DRAWS / 0.1))
    axes.set(title="Density of the envelope", xlabel="|h|")


def antenna_correlation(axes: Any) -> None:
    h = gains(RAYLEIGH, 1, 0.0, n_rx=8, n_tx=2, rx_correlation=0.8, tx_correlation=0.5)[..., 0]
    measured, rx = np.mean(h * h[:, :1, :1].conj(), axis=0).real, np.arange(8)
    for tx in (0, 1):
        compare(axes, f"t = {tx}", (rx, 0.8**rx * 0.5**tx), (rx, measured[:, tx]))
    axes.set(title="Correlation of h[r, t] with h[0, 0]", xlabel="receive antenna r")


if __name__ == "__main__":
    figure = Figure(figsize=(8, 5.6), dpi=90, layout="constrained")
    checks = (autocorrelation, level_crossings, rice_factor, antenna_correlation)
    for check, panel in zip(checks, figure.subplots(2, 2).flat, strict=True):
        check(panel)
        panel.legend(frameon=False)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "channel_checks.png")
