"""The fading channel against NumPy: `benchmarks/run channel`.

Two NumPy versions are timed. The "recipe" is the quickest that a user would write in a few lines: the sum
of 16 sinusoids as a matrix product, with delays rounded to samples. The "tuned" one also keeps its table
of offsets between calls and takes its sines in the working precision. FadingChannel runs with its
defaults: 32 sinusoids and fractional delays.
"""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.timing import best_times
from fastchan.channel import ClusterChannel, FadingChannel, Profile

N = 30_720
RATE = 30.72e6
TDL_C = Profile.named("TDL-C", delay_spread=300e-9)
FLAT = Profile([0.0], [0.0])
DTYPES = (np.complex64, np.complex128)


class NumpyFader:
    """Jakes gains as (block starts x sinusoids) @ (sinusoids x offsets), and shifted adds."""

    BLOCK, SINUSOIDS = 192, 16

    def __init__(self, profile: Profile, doppler: float, rate: float, dtype: Any, *, tuned: bool) -> None:
        rng = np.random.default_rng(0)
        self.lags, merged = np.unique(np.rint(profile.delays * rate).astype(int), return_inverse=True)
        self.scales = np.sqrt(np.bincount(merged, profile.powers) / self.SINUSOIDS).tolist()
        angles, self.phases = rng.random((2, self.lags.size, self.SINUSOIDS))
        self.shifts = doppler / rate * np.cos(np.pi * (np.arange(self.SINUSOIDS) + angles) / self.SINUSOIDS)
        self.dtype, self.tuned = dtype, tuned
        self.tables = [self.offsets(tap) for tap in range(self.lags.size)]

    def offsets(self, tap: int) -> NDArray[Any]:
        turns = np.outer(self.shifts[tap], np.arange(self.BLOCK))
        return self.scales[tap] * np.exp(2j * np.pi * turns).astype(self.dtype)

    def gain(self, tap: int, n: int) -> NDArray[Any]:
        turns = np.outer(np.arange(0, n, self.BLOCK), self.shifts[tap]) + self.phases[tap]
        if not self.tuned:
            return (np.exp(2j * np.pi * turns).astype(self.dtype) @ self.offsets(tap)).ravel()[:n]
        starts = np.empty(turns.shape, self.dtype)
        angles = (2 * np.pi * (turns - np.rint(turns))).astype(starts.real.dtype)
        starts.real, starts.imag = np.cos(angles), np.sin(angles)
        return (starts @ self.tables[tap]).ravel()[:n]

    def __call__(self, x: NDArray[Any]) -> NDArray[Any]:
        y = np.zeros_like(x)
        for tap, lag in enumerate(self.lags[self.lags < x.size]):
            term = self.gain(tap, x.size)[lag:]
            term *= x[: x.size - lag]
            y[lag:] += term
        return y


def signal(n: int, dtype: Any) -> NDArray[Any]:
    return np.random.default_rng(0).standard_normal(2 * n).view(complex).astype(dtype)


def report(title: str, n: int, calls: dict[str, Callable[[], object]]) -> None:
    times = best_times(calls, seconds=1.0)
    ours = times.pop("ours")
    others = "".join(f"  {name} {t / n * 1e9:8.2f} ({t / ours:5.2f}x)" for name, t in times.items())
    print(f"  {title:<46} ours {ours / n * 1e9:6.2f}{others}", flush=True)


def numpy_faders(*args: Any) -> dict[str, NumpyFader]:
    return {"recipe": NumpyFader(*args, tuned=False), "tuned": NumpyFader(*args, tuned=True)}


def path_gains() -> None:
    print(f"Gains of one path, {N} a call: ns a sample")
    for dtype in DTYPES:
        for doppler in (1e-4, 4e-3, 0.3):
            channel = FadingChannel(FLAT, doppler=doppler, sample_rate=1.0, dtype=dtype, rng=0)
            calls: dict[str, Any] = {"ours": partial(channel.path_gains, N)}
            calls |= {k: partial(v.gain, 0, N) for k, v in numpy_faders(FLAT, doppler, 1.0, dtype).items()}
            calls["fill"] = partial(np.full, N, 1j, dtype)
            report(f"{dtype.__name__}, {doppler:g} cycles a sample", N, calls)


def filtering() -> None:
    print("A signal through a channel, generation included: ns a sample")
    jobs = [
        ("TDL-C 300 ns, 300 Hz", TDL_C, 300.0, N),
        ("the same, 256 samples a call", TDL_C, 300.0, 256),
        ("the same, 30 kHz", TDL_C, 30e3, N),
        ("one path, 300 Hz", FLAT, 300.0, N),
        ("2 paths, 2 ms apart", Profile([0, 2.00001e-3], [0, 0]), 1.0, 10 * N),
        ("1000 paths, 300 Hz", Profile.exponential(1000, decay=300, sample_rate=RATE), 300.0, N),
    ]
    for dtype in DTYPES:
        for title, profile, doppler, n in jobs:
            x = signal(n, dtype)
            channels: dict[str, Any] = numpy_faders(profile, doppler, RATE, dtype)
            channels["ours"] = FadingChannel(profile, doppler=doppler, sample_rate=RATE, dtype=dtype, rng=0)
            report(f"{dtype.__name__}, {title}", n, {k: partial(v, x) for k, v in channels.items()})


def scaling() -> None:
    print("TDL-C, complex64, by the length of the call")
    channel = FadingChannel(TDL_C, doppler=300.0, sample_rate=RATE, dtype=np.complex64, rng=0)
    inputs = {n: signal(n, np.complex64) for n in (N, 10 * N, 100 * N)}
    times = best_times({str(n): partial(channel, x) for n, x in inputs.items()})
    for n, x in inputs.items():
        tracemalloc.start()
        result = channel(x)
        extra = tracemalloc.get_traced_memory()[1] - result.nbytes
        tracemalloc.stop()
        ratio = times[str(n)] / times[str(N)]
        print(f"  {n:>9} samples: {ratio:6.1f} times the first's time; {extra} bytes beside the result")


def draws() -> None:
    print("Drawing links, complex64: microseconds a link")
    options: dict[str, Any] = {"doppler": 300.0, "sample_rate": RATE, "dtype": np.complex64}
    jobs = {
        "one path, a batch of 20,000": (20_000, partial(FadingChannel, FLAT)),
        "TDL-C, a batch of 2,000": (2_000, partial(FadingChannel, TDL_C)),
        "TDL-C, one": (1, partial(FadingChannel, TDL_C)),
        "10 clusters of 100 rays, a batch of 100": (100, partial(ClusterChannel, 9)),
    }
    for title, (count, make) in jobs.items():
        channel = make(batch_shape=count, **options)
        calls = {"new": partial(make, batch_shape=count, **options), "reset": partial(channel.reset, rng=1)}
        times = best_times(calls, seconds=0.5)
        print(f"  {title:<46}" + "".join(f" {name} {t / count * 1e6:8.2f}" for name, t in times.items()))


if __name__ == "__main__":
    path_gains()
    filtering()
    scaling()
    draws()
