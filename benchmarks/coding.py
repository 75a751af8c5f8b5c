"""Max-log LLRs beside NumPy, and Viterbi decoding beside GNU Radio. Run `benchmarks/run coding`.

GNU Radio runs in the Python that GNURADIO_PYTHON names, by default the system's, and is left out if absent.
"""

import os
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fastchan as fc
from benchmarks.timing import best_times
from fastchan.modem.coding import ConvolutionalCode


def numpy_llrs(symbols: NDArray[Any], noise_var: float, qam: fc.Constellation) -> NDArray[Any]:
    """Max-log on each axis apart: the distances to its levels, then two minima a bit."""
    n_levels = qam.bits_per_symbol // 2
    labels = np.arange(2**n_levels)[:, None] >> np.arange(n_levels)[::-1] & 1
    levels = qam.map(np.repeat(labels, 2, axis=1), dtype=symbols.dtype).real
    distances = symbols.view(levels.dtype) - levels
    distances *= distances
    llrs = np.empty((len(symbols), n_levels), symbols.dtype)
    for j in range(n_levels):
        nearest = distances.reshape(2**j, 2, -1, distances.shape[1]).min(axis=(0, 2))
        llrs[:, j] = ((nearest[1] - nearest[0]) * (1 / noise_var)).view(symbols.dtype)
    return llrs.view(levels.dtype).ravel()


def report_llrs(name: str) -> None:
    rng, qam, n = np.random.default_rng(0), fc.Constellation(name), 16800
    sent = qam.map(rng.integers(2, size=n * qam.bits_per_symbol), dtype=np.complex64)
    symbols, variances = fc.add_noise(sent, 0.05, rng=rng), np.full(n, 0.05, np.float32)
    assert np.allclose(qam.llrs(symbols, 0.05), numpy_llrs(symbols, 0.05, qam), atol=1e-3)
    times = best_times(
        {
            "ours": lambda: qam.llrs(symbols, 0.05),
            "each": lambda: qam.llrs(symbols, variances),
            "numpy": lambda: numpy_llrs(symbols, 0.05, qam),
        }
    )
    figures = " | ".join(f"{time / n * 1e9:.2f}" for time in times.values())
    print(f"| {name} | {figures} | {times['numpy'] / times['ours']:.1f}x |")


def gnuradio_time(llrs: NDArray[Any], bits: NDArray[np.uint8]) -> float:
    """Seconds for one codeword, or NaN without GNU Radio."""
    python = os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3")
    if (
        not Path(python).exists()
        or subprocess.run([python, "-c", "import gnuradio"], capture_output=True).returncode
    ):
        return np.nan
    soft = np.clip(np.round(128 - 48 * llrs), 0, 255).astype(np.uint8).tobytes()
    command = [python, "-P", str(Path(__file__).with_name("gnuradio_viterbi.py"))]
    seconds, decoded = subprocess.run(command, input=soft, capture_output=True, check=True).stdout.split()[
        -2:
    ]
    assert np.mean(np.frombuffer(decoded, np.uint8) - ord("0") != bits) < 0.01
    return float(seconds)


def report_viterbi() -> None:
    rng, code = np.random.default_rng(0), ConvolutionalCode()
    bits = rng.integers(2, size=(16, 8192), dtype=np.uint8)
    coded = code.encode(bits)
    doubles = 1.0 - 2.0 * coded + 0.5 * rng.standard_normal(coded.shape)
    singles = doubles.astype(np.float32)
    assert np.array_equal(code.decode(singles), bits)
    theirs = gnuradio_time(singles[0], bits[0]) / bits.shape[1]
    inputs = {"float32, 16 words": singles, "float32, 1 word": singles[:1], "float64, 16 words": doubles}
    times = best_times({name: lambda x=x: code.decode(x) for name, x in inputs.items()})  # type: ignore[misc]
    for name, time in times.items():
        ours = time / len(inputs[name]) / bits.shape[1]
        print(f"| {name} | {ours * 1e9:.1f} | {theirs * 1e9:.1f} | {theirs / ours:.1f}x |")


if __name__ == "__main__":
    print("| LLRs | ns a symbol | With a variance each | NumPy | Speed-up |\n" + "|---" * 5 + "|")
    for constellation in ("16qam", "64qam"):
        report_llrs(constellation)
    print("\n| Viterbi | ns a bit | GNU Radio | Speed-up |\n" + "|---" * 4 + "|")
    report_viterbi()
