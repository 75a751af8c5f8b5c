"""Rls beside the textbook NumPy loop, and its distance from the exact solution. Run `benchmarks/run rls`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.suite.cases._case import gaussian
from benchmarks.timing import best_times
from fastchan.estimate.rls import Rls

FORGETTING = 0.99


def textbook(regressors: NDArray[Any], desired: NDArray[Any]) -> NDArray[Any]:
    """The covariance form, from P = 1000 I."""
    n = regressors.shape[1]
    p, weights, errors = 1e3 * np.eye(n, dtype=complex), np.zeros(n, complex), np.empty_like(desired)
    for i, x in enumerate(regressors):
        px = p @ x.conj()
        gain = px / (FORGETTING + x @ px)
        errors[i] = error = desired[i] - x @ weights
        weights += gain * error
        p -= np.outer(gain, px.conj())
        p /= FORGETTING
    return errors


def report(n: int, dtype: str) -> None:
    rng, n_steps, n_peer = np.random.default_rng(0), 10000, 500
    x = gaussian(rng, (n_steps, n), complex)
    d = x @ gaussian(rng, n, complex) / np.sqrt(n) + 0.03 * gaussian(rng, n_steps, complex)
    regressors, desired = x.astype(dtype), d.astype(dtype)
    rls = Rls(n, FORGETTING, regularization=1e-3, dtype=dtype)
    assert np.allclose(rls(regressors, desired)[:n_peer], textbook(x[:n_peer], d[:n_peer]), atol=1e-3)
    roots = np.sqrt(FORGETTING) ** np.arange(n_steps)[::-1]
    exact = np.linalg.lstsq(x * roots[:, None], d * roots)[0]
    error = np.linalg.norm(rls.weights - exact) / np.linalg.norm(exact)
    samples = regressors[:, 0].copy()
    times = best_times(
        {
            "rows": lambda: rls(regressors, desired),
            "line": lambda: rls.filter(samples, desired),
            "step": lambda: rls(regressors[:1], desired[:1]),
            "numpy": lambda: textbook(x[:n_peer], d[:n_peer]),
        }
    )
    ours, theirs = times["rows"] / n_steps, times["numpy"] / n_peer
    print(
        f"| {n} | {dtype} | {ours * 1e9:.0f} | {times['line'] / n_steps * 1e9:.0f} | "
        f"{times['step'] * 1e9:.0f} | {theirs * 1e9:.0f} | {theirs / ours:.0f}x | {error:.0e} |"
    )


if __name__ == "__main__":
    print(
        "| Weights | Precision | ns a step | As a delay line | One step a call | NumPy | Speed-up | Error |"
    )
    print("|---" * 8 + "|")
    for size in (9, 32):
        for precision in ("complex64", "complex128"):
            report(size, precision)
