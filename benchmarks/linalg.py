"""fastchan.linalg beside SciPy and LAPACK.

Run `benchmarks/run linalg`, or add some of `batch single factor sweep`.
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from benchmarks.suite.cases._case import gaussian
from benchmarks.suite.cases.band_systems import definite_bands
from benchmarks.suite.linalg import SIZES
from benchmarks.timing import best_times
from fastchan.linalg import BandedFactor, solveh_banded

COMPLEX = ("complex128", "complex64")


def table(*columns: object) -> None:
    print("\n|", " | ".join(map(str, columns)), "|\n" + "|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print("|", " | ".join(f"{c:.1f}" if isinstance(c, float) else str(c) for c in cells), "|", flush=True)


def systems(n: int, half_width: int, dtype: str, *batch: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """In upper form, and each in Fortran order, which suits LAPACK best."""
    rng = np.random.default_rng(0)
    ab, b = definite_bands(rng, (*batch, half_width + 1, n), dtype), gaussian(rng, (*batch, n, 1), complex)
    return ab.mT.copy().mT, (b if ab.dtype.kind == "c" else b.real).astype(dtype)


def microseconds(seconds: float = 0.5, **calls: Any) -> list[float]:
    """Of each call, once their results are seen to agree."""
    first, *others = (np.asarray(call()) for call in calls.values())
    for other in others:
        assert np.abs(other - first).max() < 100 * np.finfo(first.dtype).eps * np.abs(first).max()
    return [1e6 * time for time in best_times(calls, seconds).values()]


def loop_over_pbsv(ab: NDArray[Any], b: NDArray[Any]) -> list[NDArray[Any]]:
    pbsv = scipy.linalg.get_lapack_funcs("pbsv", (ab,))
    return [pbsv(band, side)[1] for band, side in zip(ab, b, strict=True)]


def report_batch() -> None:
    table("64 systems", "n", "u", "pbsv, us each", "Ours, us each", "Speed-up", "With ab in C order")
    for dtype in COMPLEX:
        for n, half_width in SIZES:
            ab, b = systems(n, half_width, dtype, 64)
            theirs, ours, by_rows = microseconds(
                theirs=partial(loop_over_pbsv, ab, b),
                ours=partial(solveh_banded, ab, b),
                by_rows=partial(solveh_banded, ab.copy(order="C"), b),
            )
            row(dtype, n, half_width, theirs / 64, ours / 64, theirs / ours, theirs / by_rows)


def against_scipy(ab: NDArray[Any], b: NDArray[Any], seconds: float) -> list[float]:
    theirs, ours = (partial(solve, ab, b[:, 0]) for solve in (scipy.linalg.solveh_banded, solveh_banded))
    return microseconds(seconds, theirs=theirs, ours=ours)


def report_single() -> None:
    table("One system", "n", "u", "SciPy, us", "Ours, us", "Speed-up")
    for dtype in COMPLEX:
        for n, half_width in SIZES:
            theirs, ours = against_scipy(*systems(n, half_width, dtype), seconds=0.3)
            row(dtype, n, half_width, theirs, ours, theirs / ours)


def report_factor() -> None:
    table("Factored", "n", "u", "cho_solve_banded, us", "Ours, us", "Speed-up")
    for dtype in COMPLEX:
        for n, half_width in SIZES:
            ab, b = systems(n, half_width, dtype)
            theirs, ours = microseconds(
                0.3,
                theirs=partial(scipy.linalg.cho_solve_banded, (scipy.linalg.cholesky_banded(ab), False), b),
                ours=partial(BandedFactor(ab).solve, b),
            )
            row(dtype, n, half_width, theirs, ours, theirs / ours)


def report_sweep() -> None:
    half_widths = (1, 2, 4, 8, 16, 32, 64)
    table("Speed-up over SciPy", "n", *(f"u = {u}" for u in half_widths))
    for dtype in (*COMPLEX, "float64", "float32"):
        for n in (16, 48, 1000, 100_000):
            times = (against_scipy(*systems(n, u, dtype), seconds=0.02) for u in half_widths)
            row(dtype, n, *(f"{theirs / ours:.2f}" for theirs, ours in times))


if __name__ == "__main__":
    reports = {"batch": report_batch, "single": report_single, "factor": report_factor, "sweep": report_sweep}
    for name in sys.argv[1:] or reports:
        reports[name]()
