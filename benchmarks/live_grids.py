"""GridEstimator, GridTracker and equalize_grid beside NumPy recipes and, if it is installed, Sionna.

    benchmarks/run live_grids [estimator] [tracker] [equalizer] [sionna]

The slot is 14 x 1200 at 15 kHz, with pilots on every second subcarrier of symbols 2 and 11. The channel is
TDL-C at 300 ns and 300 Hz, the SNR 20 dB, and the precision complex64.
"""

import importlib.util
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

import fastchan as fc
from benchmarks.timing import best_times

Array = NDArray[Any]

SYMBOL_RATE, DOPPLER, NOISE_VAR = 14e3, 300.0, 0.01
TIMES, FREQUENCIES = np.arange(14) / SYMBOL_RATE, np.arange(-600, 600) * 15e3
PROFILE = fc.Profile.named("TDL-C", delay_spread=300e-9)
PATHS = np.exp(-2j * np.pi * np.outer(FREQUENCIES, PROFILE.delays)) * np.sqrt(PROFILE.powers)
PILOT_ROWS = [2, 11]
PILOT_MASK = np.zeros((14, 1200), bool)
PILOT_MASK[PILOT_ROWS, ::2] = True
KNOWN: dict[str, Any] = {"frequencies": FREQUENCIES, "profile": PROFILE, "dtype": np.complex64}


def simulate(
    n: int, n_symbols: int = 14, doppler: float = DOPPLER, noise_var: float = NOISE_VAR
) -> list[Array]:
    """The received grids, the QPSK that was sent, and the channel, with 32 sinusoids a path."""
    rng = np.random.default_rng(0)
    shifts = doppler * np.cos(rng.uniform(0, np.pi, (n, 1, PATHS.shape[1], 32)))
    cycles = np.arange(n_symbols)[:, None, None] / SYMBOL_RATE * shifts + rng.random(shifts.shape)
    channel = np.exp(2j * np.pi * cycles).sum(axis=-1) @ PATHS.T / np.sqrt(32)
    sent = fc.Constellation("qpsk").points[rng.integers(4, size=channel.shape)]
    return [a.astype(np.complex64) for a in (fc.add_noise(channel * sent, noise_var, rng=rng), sent, channel)]


def nmse_db(estimate: Array, channel: Array) -> float:
    return float(10 * np.log10(np.mean(abs(estimate - channel) ** 2) / np.mean(abs(channel) ** 2)))


def numpy_lmmse(rank: int = 20) -> Callable[[Array, Array], Array]:
    """The 2-D LMMSE in precomputed eigenbases. It checks nothing, and takes pilots to have unit size."""
    in_time = PROFILE.correlation(TIMES[:, None] - TIMES[PILOT_ROWS], DOPPLER).real
    time_powers, time_vectors = np.linalg.eigh(in_time[PILOT_ROWS])
    vectors, sizes, right = np.linalg.svd(PATHS[::2], full_matrices=False)
    project = np.ascontiguousarray(vectors[:, :rank].conj(), np.complex64)
    expand = np.ascontiguousarray((PATHS @ right[:rank].conj().T * sizes[:rank]).T, np.complex64)
    gains = (1 / (np.outer(time_powers, sizes[:rank] ** 2) + NOISE_VAR)).astype(np.complex64)
    mix, spread = time_vectors.T.astype(np.complex64), (in_time @ time_vectors).astype(np.float32)

    def estimate(received: Array, sent: Array) -> Array:
        pilots = received[:, 2::9, ::2] * sent[:, 2::9, ::2].conj()
        seen = (pilots.reshape(-1, 600) @ project).reshape(-1, 2, rank)
        rows = ((mix @ seen * gains).reshape(-1, rank) @ expand).reshape(-1, 2, 1200)
        return (spread @ rows.view(np.float32)).view(np.complex64)

    return estimate


def numpy_one_tap(received: Array, response: Array) -> tuple[Array, Array]:
    """Every cell, with no checks, no data mask and no channel error."""
    inverse = 1 / abs(response) ** 2  # multiplying by it is much faster than a complex division
    return received * response.conj() * inverse, NOISE_VAR * inverse


def held_least_squares(received: Array, sent: Array, mask: Array) -> Array:
    """Each pilot symbol's least squares, interpolated along frequency and held until the next."""
    response = np.zeros_like(received)
    for link, row in np.ndindex(received.shape[:2]):
        if (pilots := mask[row]).any():
            values = received[link, row, pilots] / sent[link, row, pilots]
            response[link, row:] = np.interp(FREQUENCIES, FREQUENCIES[pilots], values)
    return response


def slot_estimator() -> fc.GridEstimator:
    return fc.GridEstimator(PILOT_MASK, times=TIMES, doppler=DOPPLER, noise_var=NOISE_VAR, **KNOWN)


def compare(calls: dict[str, Callable[[], object]], batch: int) -> None:
    """Print each call's time, and its ratio to the first."""
    times = best_times(calls)
    for name, seconds in times.items():
        ratio = seconds / next(iter(times.values()))
        print(f"  batch {batch:2}  {name:28} {seconds / batch * 1e6:9.1f} us a slot {ratio:8.2f}x")


def estimator() -> None:
    received, sent, channel = simulate(256)
    ours, theirs = slot_estimator(), numpy_lmmse()
    estimate = ours(received, sent)
    print(f"GridEstimator: NMSE {nmse_db(estimate.response, channel):.2f} dB", end=", ")
    print(f"stated {10 * np.log10(estimate.error_var.mean()):.2f}", end=", ")
    print(f"NumPy {nmse_db(theirs(received, sent), channel):.2f}")
    print(f"  design {best_times({'design': slot_estimator}, 0.2)['design'] * 1e3:.1f} ms")
    frame, mask, times = simulate(1, 140), np.tile(PILOT_MASK, (10, 1)), np.arange(140) / SYMBOL_RATE
    fit = fc.estimate_grid(frame[0], frame[1], mask, times=times, frequencies=FREQUENCIES)
    learnt = fc.GridEstimator(PILOT_MASK, times=TIMES, frequencies=FREQUENCIES, fit=fit, dtype=np.complex64)
    print(
        f"  from a fit of 10 ms of another draw: {nmse_db(learnt(received, sent).response, channel):.2f} dB"
    )
    for batch in (1, 64):
        y, x = received[:batch], sent[:batch]
        calls = {"fastchan": ours, "NumPy LMMSE": theirs, "fastchan, from the fit": learnt}
        compare({name: partial(call, y, x) for name, call in calls.items()}, batch)


def tracker() -> None:
    print("GridTracker: NMSE in dB after the first two slots, with the pilots of one LTE port")
    t, f = np.ogrid[:140, :1200]
    mask = ((t % 7 == 0) & (f % 6 == 0)) | ((t % 7 == 4) & (f % 6 == 3))
    for doppler, snr_db in [(30, 20), (300, 10), (300, 20), (300, 30), (800, 20)]:
        levels = {"doppler": doppler, "noise_var": 10 ** (-snr_db / 10)}
        received, sent, channel = simulate(8, 140, **levels)
        tracked = fc.GridTracker(symbol_rate=SYMBOL_RATE, **levels, **KNOWN)(received, sent, mask)
        smoother = fc.GridEstimator(mask, times=t.ravel() / SYMBOL_RATE, **levels, **KNOWN)
        responses = {
            "tracker": tracked.response,
            "smoother": smoother(received, sent).response,
            "held LS": held_least_squares(received, sent, mask),
        }
        scores = [
            f"{name} {nmse_db(value[:, 28:], channel[:, 28:]):.1f}" for name, value in responses.items()
        ]
        stated = 10 * np.log10(tracked.error_var[:, 28:].mean())
        print(f"  {doppler:3} Hz, {snr_db} dB: {', '.join(scores)}; the tracker states {stated:.1f}")
    stream = fc.GridTracker(symbol_rate=SYMBOL_RATE, doppler=DOPPLER, noise_var=NOISE_VAR, **KNOWN)
    (y,), (x,), _ = simulate(1)
    symbols = [(y[[i]], x[[i]], mask[[i]]) for i in range(14)]
    calls = {
        "a slot a call": lambda: stream(y, x, mask[:14]),
        "a symbol a call": lambda: [stream(*symbol) for symbol in symbols],
        "a slot, with error_var": lambda: stream(y, x, mask[:14]).error_var,
    }
    compare(calls, 1)


def equalizer() -> None:
    print("equalize_grid")
    received, sent, _ = simulate(64)
    for batch in (1, 64):
        y = received[:batch]
        estimate = slot_estimator()(y, sent[:batch])
        ours = partial(fc.equalize_grid, y, estimate, data_mask=~PILOT_MASK)
        compare({"fastchan": ours, "NumPy one-tap": partial(numpy_one_tap, y, estimate.response)}, batch)


def sionna() -> None:
    if importlib.util.find_spec("sionna") is None:
        print("Sionna is not installed")
        return
    import torch
    from sionna.phy import ofdm

    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    _, data, channel = simulate(64)
    pilots = data[0][PILOT_MASK]
    pattern = ofdm.PilotPattern(PILOT_MASK[None, None], pilots[None, None])
    grid = ofdm.ResourceGrid(14, 1200, 15e3, pilot_pattern=pattern)
    received = fc.add_noise(channel * data[0], NOISE_VAR, rng=1)
    in_time = scipy.linalg.toeplitz(PROFILE.correlation(TIMES, DOPPLER))
    covariances = [
        torch.tensor(matrix, dtype=torch.complex64) for matrix in (in_time, PATHS @ PATHS.conj().T)
    ]
    peers = {f"Sionna LS, {kind}": ofdm.LSChannelEstimator(grid, kind) for kind in ("nn", "lin")}
    ours, y, noise = slot_estimator(), torch.tensor(received)[:, None, None], torch.tensor(NOISE_VAR)
    print(f"Sionna: fastchan's NMSE is {nmse_db(ours(received, data[0]).response, channel):.1f} dB")
    for name, peer in peers.items():
        print(f"  {name}: {nmse_db(peer(y, noise)[0].numpy().reshape(channel.shape), channel):.1f} dB")
    for batch in (1, 64):
        calls = {name: partial(peer, y[:batch], noise) for name, peer in peers.items()}
        compare({"fastchan": partial(ours, received[:batch], data[0]), **calls}, batch)

    lmmse, slow = ofdm.LMMSEChannelEstimator(grid, *covariances, order="t-f"), np.inf
    for _ in range(2):  # a call takes seconds and gigabytes
        start = time.perf_counter()
        response = lmmse(y[:1], noise)[0].numpy().reshape(14, 1200)
        slow = min(slow, time.perf_counter() - start)
    fast = best_times({"ours": partial(ours, received[0], data[0])}, 0.5)["ours"]
    print(f"  batch  1  Sionna LMMSE, t-f: {slow:.2f} s a slot, {slow / fast:.0f}x", end="; on that slot, ")
    own = ours(received[0], data[0]).response
    print(f"{nmse_db(response, channel[0]):.1f} dB against {nmse_db(own, channel[0]):.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (estimator, tracker, equalizer, sionna)}
    for name in sys.argv[1:] or parts:
        parts[name]()
