"""Hung and Lin (2010): errors beside those of a dense study, and the speed.

Run `benchmarks/run hung`, or name some of its parts: `benchmarks/run hung comb guards wimax claims speed`.
The expected figures come from a separate NumPy implementation, with its own random draws.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fastchan as fc
from benchmarks.suite.cases._case import gaussian
from benchmarks.targets import Scorecard
from benchmarks.timing import best_times
from fastchan.estimate import PolynomialInterpolator, WienerInterpolator, WimaxEstimator, truncate_taps
from fastchan.theory import interpolation_mse

Array = NDArray[Any]

N_FFT, N_CP, N_TRIALS, TOLERANCE = 1024, 128, 2000, 0.4
SINGLE = np.complex64
#: Delays are in samples, and so frequencies are in cycles a sample.
PROFILES = {
    "SUI-4": fc.Profile([0, 14, 36], [0, -4, -8]),
    "SUI-5": fc.Profile([0, 45, 112], [0, -5, -10]),
    "SUI-4 + 25": fc.Profile([25, 39, 61], [0, -4, -8]),
}
SHIFTS = np.arange(0, N_CP, 2)
SIZES = {"linear": 2, "quadratic": 3, "cubic": 4}
FULL_COMB = np.arange(0, 1024, 4), np.setdiff1d(np.arange(5, 1016), np.arange(0, 1024, 4))
GUARDED_COMB = np.arange(-420, 421, 4), np.setdiff1d(np.arange(-415, 416), np.arange(-420, 421, 4))

COMB_SNRS = (10, 30, 40)
#: For each profile, at each SNR.
COMB = {
    "plain linear": [-12.3, -28.9, -31.2, -10.3, -14.5, -14.6, -11.7, -20.5, -20.7],
    "plain quadratic": [-11.2, -30.6, -37.0, -9.5, -14.3, -14.4, -11.0, -24.2, -25.0],
    "plain cubic": [-11.4, -31.4, -40.8, -10.2, -16.1, -16.2, -11.4, -28.4, -31.0],
    "shifted linear": [-12.3, -31.4, -37.1, -11.6, -19.7, -20.0, -12.3, -31.4, -37.1],
    "shifted quadratic": [-11.2, -31.2, -40.8, -11.0, -22.9, -23.5, -11.2, -31.2, -40.8],
    "shifted cubic": [-11.4, -31.4, -41.4, -11.4, -27.5, -29.5, -11.4, -31.4, -41.4],
    "ML": [-13.0, -33.0, -43.0] * 3,
    "LMMSE, true profile": [-15.2, -32.3, -42.0, -12.2, -31.5, -41.5, -15.2, -32.3, -42.0],
    "LMMSE, uniform profile": [-10.8, -28.4, -31.5, -10.7, -28.2, -31.3, -12.2, -30.6, -37.1],
}
#: For SUI-4 and SUI-5, at 30 and 40 dB.
GUARDS = {
    "shifted cubic": [-31.4, -41.4, -27.5, -29.5],
    "ML": [-17.4, -17.5, -17.0, -17.1],
    "ridge": [-32.9, -42.9, -32.9, -42.9],
}
WIMAX_SNRS = (10, 20, 30, 40)
WIMAX = {
    "plain linear": [-12.8, -22.3, -29.1, -31.1, -10.8, -14.3, -14.9, -14.9],
    "shifted linear": [-12.8, -22.6, -31.0, -34.9, -11.8, -17.1, -18.2, -18.4],
    "shifted quadratic": [-11.7, -21.7, -31.4, -39.6, -11.2, -18.3, -20.7, -21.0],
    "shifted cubic": [-10.8, -20.8, -30.7, -39.6, -10.4, -18.5, -21.8, -22.3],
    "adaptive order": [-12.8, -22.6, -31.2, -39.1, -11.8, -18.0, -21.6, -22.2],
}


def energy(values: Array) -> float:
    return float(np.square(np.ascontiguousarray(values).view(values.real.dtype)).sum(dtype=np.float64))


def db(ratio: Any) -> Any:
    return 10 * np.log10(ratio)


def settings(name: str, rate: float = 1.0) -> dict[str, Any]:
    kind, size = name.split()
    return {"n_points": SIZES.get(size), "shifts": 0.0 if kind == "plain" else SHIFTS / rate, "dtype": SINGLE}


def comb_estimator(name: str, profile: fc.Profile, noise_var: float, comb: Any) -> Callable[[Array], Array]:
    pilots, scored = comb
    axes, taps = (pilots / N_FFT, scored / N_FFT), fc.Profile(np.arange(N_CP), np.zeros(N_CP))
    if name == "ML":
        return lambda gains: truncate_taps(gains, pilots, n_fft=N_FFT, n_taps=N_CP)[:, scored]
    if name == "ridge":
        return WienerInterpolator(*axes, taps, noise_var=noise_var, dtype=SINGLE)
    if name.startswith("LMMSE"):
        known = profile if "true" in name else taps
        return WienerInterpolator(*axes, known, noise_var=noise_var, n_points=4, dtype=SINGLE)
    interpolator = PolynomialInterpolator(*axes, **settings(name))
    return lambda gains: interpolator(gains).response


def comb_nmse(
    names: Any, profile: fc.Profile, snrs: Any, comb: Any = FULL_COMB, n_trials: int = N_TRIALS
) -> Array:
    """(n_names, n_snrs), in dB."""
    rng = np.random.default_rng(0)
    paths = gaussian(rng, (n_trials, 3), complex) * np.sqrt(profile.powers)
    exact, wanted = (
        (paths @ np.exp(-2j * np.pi * np.outer(profile.delays, k) / N_FFT)).astype(SINGLE) for k in comb
    )
    noise, errors = gaussian(rng, exact.shape, SINGLE), np.empty((len(names), len(snrs)))
    for column, snr in enumerate(snrs):
        gains = exact + noise * 10 ** (-snr / 20)
        for row, name in enumerate(names):
            errors[row, column] = energy(
                comb_estimator(name, profile, 10 ** (-snr / 10), comb)(gains) - wanted
            )
    return db(errors / energy(wanted))


def wimax_nmse(names: Any, profile: fc.Profile, snrs: Any, n_trials: int = N_TRIALS) -> Array:
    """At 100 km/h and 2.5 GHz. Each hundred trials draw their 12 clusters; all clusters are alike."""
    rng, errors, power = np.random.default_rng(0), np.zeros((len(names), len(snrs))), 0.0
    for _ in range(n_trials // 100):
        frame = fc.OfdmFrame.wimax(24, clusters=rng.choice(60, 12, replace=False))
        shifts = fc.max_doppler(100 / 3.6, 2.5e9) * np.cos(rng.uniform(0, 2 * np.pi, (100, 1, 3, 32)))
        rays = gaussian(rng, shifts.shape, complex) * np.sqrt(profile.powers[:, None] / 32)
        paths = (rays * np.exp(2j * np.pi * shifts * frame.times(25)[:, None, None])).sum(axis=-1)
        turns = np.exp(-2j * np.pi * np.outer(profile.delays, frame.frequencies) / frame.sample_rate)
        channel = (paths.astype(SINGLE) @ turns.astype(SINGLE)).reshape(100, -1)
        heard, scored = frame.pilot_mask.copy(), frame.data_mask.copy()
        heard[0], scored[[1, -1]] = True, False
        cells, scored = np.flatnonzero(heard), np.flatnonzero(scored)
        wanted, received = channel.take(scored, axis=1), np.zeros_like(channel)
        clean, noise = (
            channel[:, cells] * frame.pilots.ravel()[cells],
            gaussian(rng, (100, len(cells)), SINGLE),
        )
        estimators = [WimaxEstimator(frame, **settings(name, frame.sample_rate)) for name in names]
        power += energy(wanted)
        for column, snr in enumerate(snrs):
            received[:, cells] = clean + noise * 10 ** (-snr / 20)
            for row, estimator in enumerate(estimators):
                response = estimator(received.reshape(100, 25, N_FFT)).response.reshape(100, -1)
                errors[row, column] += energy(response.take(scored, axis=1) - wanted)
    return db(errors / power)


def table(card: Scorecard, title: str, expected: Any, names: Any, snrs: Any, measure: Any) -> None:
    for index, name in enumerate(names):
        card.heading(f"{title}, {name}: NMSE in dB", [f"{snr} dB" for snr in snrs], 15)
        for (row, figures), measured in zip(
            expected.items(), measure(expected, PROFILES[name], snrs), strict=True
        ):
            card.near(row, measured, figures[index * len(snrs) :][: len(snrs)], TOLERANCE, ".1f")


def comb(card: Scorecard) -> None:
    table(card, "Comb", COMB, PROFILES, COMB_SNRS, comb_nmse)


def guards(card: Scorecard) -> None:
    table(
        card,
        "Guard bands",
        GUARDS,
        ["SUI-4", "SUI-5"],
        (30, 40),
        lambda *args: comb_nmse(*args, GUARDED_COMB),
    )


def wimax(card: Scorecard) -> None:
    table(card, "WiMAX", WIMAX, ["SUI-4", "SUI-5"], WIMAX_SNRS, wimax_nmse)


def claims(card: Scorecard) -> None:
    """The closed form, the search against brute force, and the cheaper searches."""
    rng, axes = np.random.default_rng(1), [k / N_FFT for k in FULL_COMB]
    print("\nAt 40 dB, in dB above the full search's NMSE:  closed form, brute force, reach=2, interval=4")
    for name in ("SUI-4", "SUI-5"):
        profile = PROFILES[name]
        channel = fc.FadingChannel(profile, doppler=0.0238, sample_rate=1.0, batch_shape=40, rng=rng)
        paths = channel.path_gains(25)
        exact, wanted = (
            (paths @ np.exp(-2j * np.pi * np.outer(profile.delays, f))).astype(SINGLE) for f in axes
        )
        gains, powers = exact + 0.01 * gaussian(rng, exact.shape, SINGLE), abs(paths.reshape(-1, 3)) ** 2
        for order, size in SIZES.items():

            def errors(**options: Any) -> Array:
                fit = PolynomialInterpolator(*axes, n_points=size, dtype=SINGLE, **options)(gains)  # noqa: B023
                return np.mean(abs(fit.response - wanted) ** 2, axis=-1)  # noqa: B023

            design = PolynomialInterpolator(*axes, n_points=size, shifts=SHIFTS)
            parts = [
                interpolation_mse(design, fc.Profile(profile.delays, db(p)), noise_var=1e-4) for p in powers
            ]
            others = [
                np.mean(
                    [part.noise + part.modelling * p.sum() for part, p in zip(parts, powers, strict=True)]
                ),
                np.min([errors(shifts=shift) for shift in range(int(profile.delays[-1]) + 1)], axis=0).mean(),
                errors(shifts=SHIFTS, reach=2).mean(),
                errors(shifts=SHIFTS, interval=4).mean(),
            ]
            figures = db(np.array(others) / errors(shifts=SHIFTS).mean())
            print(f"{name}, {order:38}" + "".join(f"{figure:12.2f}" for figure in figures))


def numpy_cubic() -> Callable[[Array], Array]:
    """Shifted cubic interpolation of a full comb in vectorized NumPy, with its tables made beforehand."""
    places, nodes = np.arange(4) / 4, np.arange(-1, 3)
    weights = (np.vander(places, 4) @ np.linalg.inv(np.vander(nodes, 4))).T.astype(SINGLE)
    series = np.array([[-56], [28], [-8], [1]]) * np.exp(
        2j * np.pi * np.outer([1, 2, 3, 4], 4 * SHIFTS) / N_FFT
    )
    back = np.exp(-2j * np.pi * np.outer(SHIFTS, np.arange(N_FFT)) / N_FFT).astype(SINGLE)
    forward = back[:, ::4].conj()

    def run(gains: Array) -> Array:
        longer = np.concatenate([gains, gains[:, :4]], axis=1)
        lags = np.stack([np.vecdot(gains, longer[:, m : m + 256]) for m in range(1, 5)], axis=1)
        best = (lags @ series).real.argmin(axis=1)
        turned = gains * forward[best]
        turned = np.concatenate([turned[:, -1:], turned, turned[:, :2]], axis=1)
        return (np.lib.stride_tricks.sliding_window_view(turned, 4, axis=1) @ weights).reshape(
            -1, N_FFT
        ) * back[best]

    return run


def speed(card: Scorecard) -> None:
    rng, k, peer = np.random.default_rng(0), np.arange(N_FFT), numpy_cubic()
    gains = gaussian(rng, (64, 3), complex) @ np.exp(-2j * np.pi * np.outer([0, 45, 112], k[::4]) / N_FFT)
    gains = (gains + 0.03 * gaussian(rng, gains.shape, complex)).astype(SINGLE)
    axes = k[::4] / N_FFT, k / N_FFT
    cubic, adaptive = (
        PolynomialInterpolator(*axes, **settings(name)) for name in ("shifted cubic", "adaptive order")
    )
    assert np.median(abs(cubic(gains).response - peer(gains))) < 1e-4
    subframes, grids = (
        WimaxEstimator(fc.OfdmFrame.wimax(24), dtype=SINGLE),
        gaussian(rng, (4, 25, N_FFT), SINGLE),
    )
    calls = {
        "NumPy, shifted cubic": (64, lambda: peer(gains)),
        "shifted cubic": (64, lambda: cubic(gains)),
        "adaptive order": (64, lambda: adaptive(gains)),
        "ML by FFT": (64, lambda: truncate_taps(gains, k[::4], n_fft=N_FFT, n_taps=N_CP)),
        "WiMAX, all 60 clusters": (100, lambda: subframes(grids)),
        "NumPy, one symbol a call": (1, lambda: peer(gains[:1])),
        "shifted cubic, one symbol a call": (1, lambda: cubic(gains[:1])),
    }
    times = best_times({name: call for name, (_, call) in calls.items()}, 3)
    print("\nMicroseconds a symbol in complex64, search included")
    for name, (n_symbols, _) in calls.items():
        peer_time = (
            times["NumPy, one symbol a call"] if n_symbols == 1 else times["NumPy, shifted cubic"] / 64
        )
        print(f"{name:34}{times[name] / n_symbols * 1e6:8.2f}{peer_time * n_symbols / times[name]:8.1f}x")


if __name__ == "__main__":
    scorecard = Scorecard()
    for part in (comb, guards, wimax, claims, speed):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(scorecard)
    scorecard.finish()
