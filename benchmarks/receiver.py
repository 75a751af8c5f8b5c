"""BemReceiver on Tang's frame: its BER, its speed beside an FFT and beside NumPy, and its memory.

Run `benchmarks/run receiver`.
"""

import resource
import time
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import NDArray

import fastchan as fc
from benchmarks.suite.receiver import Link
from benchmarks.timing import best_times


class NumpyReceiver:
    """The same receiver from the same design, in NumPy and LAPACK, with no Python loop over symbols.

    The order 0, N-1, 1, N-2, ... makes each cyclic band a plain one, and all symbols go to one call of
    pbsv as one block-diagonal system. It checks nothing, and holds no stream state.
    """

    def __init__(self, receiver: fc.BemReceiver, frame: fc.OfdmFrame) -> None:
        self.weights, self.basis = receiver._estimator._weights[0].T.copy(), receiver._estimator._basis
        self.tables, self.n_taps, self.n_cp = receiver._tables[0], receiver.n_taps, frame.n_cp[0]
        n, k = np.arange(frame.n_fft), np.arange(self.n_taps)[:, None]
        # Row k holds the basis advanced by k, so that the taps come out aligned with H's columns.
        self.advanced = self.basis[(n + k) % len(n)].transpose(0, 2, 1).astype(receiver.dtype, order="C")
        self.probed = self.basis[self.tables.probes].astype(receiver.dtype)
        self.dft = self.tables.roots[k * self.tables.bins % len(n)]
        self.position = np.minimum(2 * n, 2 * (len(n) - n) - 1)
        self.order = np.argsort(self.position)
        other = self.position[(n + k) % len(n)]
        # Where each entry of LAPACK's band comes from: a diagonal, its conjugate, or the zero at the end.
        self.sources = np.full((len(n), 2 * self.n_taps - 1), self.n_taps * len(n))
        self.sources[np.minimum(other, self.position), abs(other - self.position)] = k * len(n) + n
        self.flipped = other < self.position
        self.solve = scipy.linalg.get_lapack_funcs("pbsv", dtype=receiver.dtype)

    def __call__(self, samples: NDArray[Any]) -> NDArray[Any]:
        tables, n_taps, n_fft = self.tables, self.n_taps, len(self.basis)
        r = samples.reshape(-1, self.n_cp + n_fft)[:, self.n_cp :]
        coefficients = (r @ self.weights).reshape(len(r), -1, n_taps)
        probed = self.probed @ coefficients
        power = np.abs(probed.reshape(-1, n_taps) @ self.dft).reshape(len(r), len(self.probed), -1) ** 2
        v = tables.noise_var + tables.round_off * np.sum(np.abs(probed) ** 2, axis=2).mean(axis=1)[:, None]
        share = np.mean(power / (power + v[:, None]), axis=1)

        columns = coefficients.transpose(2, 0, 1) @ self.advanced  # [k, symbol, j] is H[j + k, j]
        conjugates = np.concatenate([columns, columns[..., :n_taps]], axis=-1).conj()
        r = np.concatenate([r, r[:, :n_taps]], axis=-1)
        matched = v * tables.pilots
        diagonals = np.zeros((len(r), n_taps + 1, n_fft), r.dtype)
        for k in range(n_taps):
            matched += conjugates[k, :, :n_fft] * r[:, k : k + n_fft]
            for d in range(k + 1):
                diagonals[:, d] += conjugates[k - d, :, d : d + n_fft] * columns[k]
        diagonals[:, 0] += v
        diagonals[:, :-1].imag *= np.where(self.flipped, -1, 1).astype(v.dtype)
        band = diagonals.reshape(len(r), -1).take(self.sources.ravel(), axis=1).reshape(-1, 2 * n_taps - 1)
        _, x, _ = self.solve(
            band.T, matched.take(self.order, axis=1).ravel(), 1, overwrite_ab=1, overwrite_b=1
        )
        z = scipy.fft.fft(x.reshape(-1, n_fft).take(self.position, axis=1), norm="ortho", overwrite_x=True)
        return (z.take(tables.bins, axis=1) / share).ravel()


def report_ber() -> None:
    print("| SNR | BER, complex64 | BER, complex128 |\n|---|---|---|")
    for snr_db in (10, 20, 30, 40):
        link = Link(6000, snr_db=snr_db)
        rates = (np.mean(link.receiver(dtype)(link.samples).bits != link.bits) for dtype in "FD")
        print(f"| {snr_db} dB |", " | ".join(f"{rate:.1e}" for rate in rates), "|")


def report_speed(dtype: str, n_symbols: int, snr_db: float) -> None:
    link = Link(n_symbols, snr_db=snr_db)
    samples, receiver = link.samples.astype(dtype), link.receiver(dtype)
    bodies = samples.reshape(n_symbols, -1)[:, -link.frame.n_fft :].copy()
    peer = NumpyReceiver(receiver, link.frame)
    ours, theirs = receiver(samples).symbols, peer(samples)
    assert theirs.dtype == dtype
    assert np.linalg.norm(ours - theirs) < 1e4 * np.finfo(dtype).eps * np.linalg.norm(ours)
    times = best_times(
        {
            "ours": lambda: receiver(samples).symbols,
            "fft": lambda: scipy.fft.fft(bodies),
            "numpy": lambda: peer(samples),
        },
        seconds=3,
    )
    print(
        f"| {dtype} | {n_symbols} | {snr_db} dB | {times['ours'] / n_symbols * 1e6:.1f} "
        f"| {len(samples) / times['ours'] / 1e6:.0f} | {times['ours'] / times['fft']:.1f} "
        f"| {times['numpy'] / n_symbols * 1e6:.0f} | {times['numpy'] / times['ours']:.1f}x |"
    )


def resident_megabytes() -> float:
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize() / 1e6


def report_memory() -> None:
    link = Link(1000)
    receiver, marks, start = link.receiver("complex64"), [], time.perf_counter()
    n_calls = 10**8 // len(link.samples) + 1
    for call in range(n_calls):
        for chunk in np.split(link.samples, [1 + 641 * call]):  # never the same sizes twice
            receiver(chunk).llrs  # noqa: B018
        if call in (n_calls // 10, n_calls - 1):
            marks.append(resident_megabytes())
    print(
        f"Resident memory after 1e7 and 1e8 samples: {marks[0]:.1f} and {marks[1]:.1f} MB "
        f"({time.perf_counter() - start:.1f} s)"
    )


if __name__ == "__main__":
    report_memory()
    report_ber()
    print("\n| Precision | Symbols a call | SNR | us a symbol | MS/s | FFTs | NumPy, us | Speed-up |")
    print("|---" * 8 + "|")
    for n_symbols, snr_db in ((320, 20), (320, 30), (1, 30)):
        for dtype in ("complex64", "complex128"):
            report_speed(dtype, n_symbols, snr_db)
